//! `nbgw top`.

mod screen;
mod snapshot;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nbgw_control::Client;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use snapshot::{Reading, Snapshot};

/// The first screen does not wait for a whole interval.
const FIRST_INTERVAL: Duration = Duration::from_millis(200);

/// Shows the gateway until the user quits; or with `json`, prints the figures of one interval.
pub(crate) fn show_top(
    mut client: Client,
    interval: Duration,
    json: bool,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    ensure!(json || io::stdout().is_terminal(), "this is not a terminal; add --json");
    let before = Reading::take(&mut client)?;
    std::thread::sleep(if json { interval } else { interval.min(FIRST_INTERVAL) });
    let last = Reading::take(&mut client)?;
    let snapshot = Snapshot::between(&before, &last);
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&snapshot)?)?);
    }
    let mut terminal = ratatui::try_init().context("cannot take the terminal over")?;
    let outcome = Top { client, last, snapshot, trouble: None }.run(&mut terminal, interval);
    ratatui::restore();
    Ok(outcome?)
}

struct Top {
    client: Client,
    last: Reading,
    snapshot: Snapshot,
    /// Why the figures are old.
    trouble: Option<String>,
}

impl Top {
    fn run(mut self, terminal: &mut DefaultTerminal, interval: Duration) -> io::Result<()> {
        let mut due = Instant::now() + interval;
        loop {
            terminal.draw(|frame| screen::draw(frame, &self.snapshot, self.trouble.as_deref()))?;
            if !event::poll(due.saturating_duration_since(Instant::now()))? {
                self.trouble = self.refresh().err().map(|error| error.to_string());
                due = Instant::now() + interval;
            } else if matches!(event::read()?, Event::Key(key) if quits(key)) {
                return Ok(());
            }
        }
    }

    /// A gateway that has been restarted is found again.
    fn refresh(&mut self) -> anyhow::Result<()> {
        if self.trouble.is_some() {
            self.client.reconnect()?;
        }
        let reading = Reading::take(&mut self.client)?;
        // Across a restart, or any gap, the counters may have started over.
        if self.trouble.is_none() {
            self.snapshot = Snapshot::between(&self.last, &reading);
        } else {
            self.snapshot = Snapshot::between(&reading, &reading);
        }
        self.last = reading;
        Ok(())
    }
}

fn quits(key: KeyEvent) -> bool {
    matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
        || (key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL))
}
