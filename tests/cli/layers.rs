//! Within a crate, the files and folders of `src/` import in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Imports = BTreeMap<String, BTreeSet<String>>;

fn word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first name of each path that follows `prefix`, also in braces.
fn names_after<'a>(prefix: &str, source: &'a str) -> Vec<&'a str> {
    let names = source.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').map(word).collect(),
        None => vec![word(rest)],
    });
    names.collect()
}

/// All of a file or folder but its tests.
fn source(path: &Path) -> String {
    if ["tests", "fuzzing"].contains(&path.file_stem().unwrap().to_str().unwrap()) {
        return String::new();
    }
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap().split("mod tests {").next().unwrap().into(),
    }
}

fn imports(folder: &Path) -> Imports {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut modules: BTreeMap<String, _> =
        paths.map(|path| (path.file_stem().unwrap().to_str().unwrap().into(), path)).collect();
    let root = source(&modules.remove("lib").unwrap());
    // A name that the root passes on counts for the module that it comes from.
    let passes_on = |name: &str| {
        modules.keys().find(|it| names_after(&format!("use {it}::"), &root).contains(&name))
    };
    let by_glob = modules.keys().find(|it| root.contains(&format!("use {it}::*")));
    let home = |name: &str| modules.keys().find(|it| *it == name).or(passes_on(name)).or(by_glob);
    let of_module = |(name, path): (&String, &std::path::PathBuf)| {
        let text = source(path);
        let text = if path.is_file() { text.replace("super::", "crate::") } else { text };
        let homes =
            names_after("crate::", &text).into_iter().filter(|it| !it.is_empty()).filter_map(home);
        (name.clone(), homes.filter(|home| *home != name).cloned().collect())
    };
    modules.iter().map(of_module).collect()
}

/// What is left once every module that imports nothing, or that nothing imports, is taken away.
fn in_cycles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.retain(|name, _| before.values().any(|others| others.contains(name)));
        imports.retain(|_, others| {
            others.retain(|other| before.contains_key(other));
            !others.is_empty()
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn control_and_bench_import_in_one_direction() {
    for folder in ["control/src", "control/model/src", "control/signalling/src", "bench/src"] {
        let imports = imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
        assert_eq!(in_cycles(imports), Imports::new(), "{folder}");
    }
}

#[test]
fn a_cycle_through_the_root_is_found() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("lib.rs", "pub use a::{A, Other};"),
        ("a.rs", "use crate::{b::B, c};"),
        ("b.rs", "fn b(_: crate::Other) {}"),
        ("c.rs", "mod tests { use crate::a; }"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    assert!(in_cycles(imports(folder.path())).keys().eq(["a", "b"]));
}
