//! Logging to standard error, as text or JSON, with a limit on how often each statement may print.
//! Whoever logs never waits: a line that finds no room is dropped and counted.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::writer::OptionalWriter;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, MakeWriter};
use tracing_subscriber::registry::LookupSpan;

use crate::config::{LogFormat, LogLevel};
use crate::spool::Spool;

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u64 = 20;

/// About 10,000 lines.
const MAX_WAITING_OCTETS: usize = 1 << 20;

/// How long a process that ends waits for its log to be read.
const LAST_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) static LINES: LazyLock<Spool> = LazyLock::new(|| {
    Spool::new("nbgw-log", MAX_WAITING_OCTETS, |lines| io::stderr().write_all(lines).is_ok())
});

/// Ends the log with `text`, and gives its reader a moment to take what is left.
pub fn last_words(text: Option<&str>) {
    if let Some(text) = text {
        LINES.push(format!("{text}\n").into());
    }
    LINES.flush(LAST_PATIENCE);
}

/// Prints a line on standard output, which nobody need be reading.
pub(crate) fn announce(text: String) {
    // The lock of `Stdout` is not taken, as the end of the process waits for it.
    let Ok(out) = io::stdout().as_fd().try_clone_to_owned() else { return };
    let print = move || {
        LINES.flush(LAST_PATIENCE);
        File::from(out).write_all(format!("{text}\n").as_bytes())
    };
    let _ = std::thread::Builder::new().name("nbgw-ready".into()).spawn(print);
}

/// Lines wait until [`LINES`] is started.
pub(crate) fn start(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    let log = log.with_writer(Limited { format, windows: Mutex::default() });
    let log = log.log_internal_errors(false);
    std::panic::set_hook(Box::new(|panic| last_words(Some(&format!("error: {panic}")))));
    // A program that embeds the gateway may have a subscriber of its own.
    let _ = match format {
        LogFormat::Text => log.try_init(),
        LogFormat::Json => log.event_format(Json).try_init(),
    };
}

/// One object a line: `time`, `level`, `message`, and the statement's own fields.
struct Json;

impl<S, N> FormatEvent<S, N> for Json
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Line::new(*event.metadata().level());
        event.record(&mut line);
        writeln!(out, "{}", Value::Object(line.0))
    }
}

struct Line(Map<String, Value>);

impl Line {
    fn new(level: Level) -> Self {
        let (mut line, mut time) = (Self(Map::new()), String::new());
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        line.set("time", time);
        line.set("level", level.as_str().to_lowercase());
        line
    }

    fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.into(), value.into());
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.set(field.name(), format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.set(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field.name(), value);
    }
}

/// Statements are limited each on its own, so that one flood hides no other message.
struct Limited {
    format: LogFormat,
    windows: Mutex<HashMap<Identifier, Window>>,
}

impl Limited {
    fn notice(&self, level: Level, left_out: u64) -> String {
        match self.format {
            LogFormat::Text => format!("({left_out} lines like the next were left out)\n"),
            LogFormat::Json => {
                let mut line = Line::new(level);
                line.set("message", "lines like the next were left out");
                line.set("left_out", left_out);
                format!("{}\n", Value::Object(line.0))
            }
        }
    }
}

/// Gets each line whole, in one write.
struct ToSpool;

impl Write for ToSpool {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LINES.push(line.into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl MakeWriter<'_> for Limited {
    type Writer = OptionalWriter<ToSpool>;

    fn make_writer(&self) -> Self::Writer {
        OptionalWriter::some(ToSpool)
    }

    fn make_writer_for(&self, statement: &Metadata<'_>) -> Self::Writer {
        // Whoever turns debugging on wants all of it.
        if *statement.level() == Level::DEBUG {
            return self.make_writer();
        }
        let mut windows = self.windows.lock().expect("a panic ends the process");
        let now = Instant::now();
        let window = windows.entry(statement.callsite()).or_insert(Window { start: now, lines: 0 });
        let Some(suppressed) = window.admit(now) else { return OptionalWriter::none() };
        if suppressed > 0 {
            LINES.push(self.notice(*statement.level(), suppressed).into());
        }
        self.make_writer()
    }
}

struct Window {
    start: Instant,
    lines: u64,
}

impl Window {
    /// If a line may print, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if now - self.start >= WINDOW {
            let suppressed = self.lines.saturating_sub(LINES_PER_WINDOW);
            *self = Self { start: now, lines: 1 };
            return Some(suppressed);
        }
        self.lines += 1;
        (self.lines <= LINES_PER_WINDOW).then_some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_window_says_how_many_lines_were_left_out() {
        let start = Instant::now();
        let mut window = Window { start, lines: 0 };
        assert_eq!((0..1000).filter_map(|_| window.admit(start)).count(), 20);
        assert_eq!(window.admit(start + WINDOW), Some(980));
        assert_eq!(window.admit(start + WINDOW), Some(0));
    }
}
