//! Tables in Markdown.

/// The first `words` columns are aligned left, and the rest right. Empty without rows.
pub(crate) fn table<const N: usize>(
    title: &str,
    words: usize,
    header: [&str; N],
    rows: Vec<[String; N]>,
) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let header = header.map(String::from);
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = rows.iter().chain([&header]).map(|row| row[column].chars().count());
        cells.max().unwrap_or(0)
    });
    let rule = std::array::from_fn(|column| {
        "-".repeat(widths[column] - 1) + if column < words { "-" } else { ":" }
    });
    let line = |row: &[String; N]| {
        let cell = |column: usize| match (&row[column], widths[column]) {
            (text, width) if column < words => format!("| {text:<width$} "),
            (text, width) => format!("| {text:>width$} "),
        };
        (0..N).map(cell).collect::<String>() + "|\n"
    };
    format!(
        "{title}\n\n{}",
        [&header, &rule].into_iter().chain(&rows).map(line).collect::<String>()
    )
}
