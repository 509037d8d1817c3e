//! `nbgw calls`.

use std::io::Write;
use std::net::SocketAddr;

use nbgw_control::Client;
use nbgw_control::view::{CallList, CallView, TerminationView, TransportView, Unusable, UpView};
use nbgw_model::{Direction, Mux};

use super::table::{Table, or_dash};

pub(crate) fn show_calls(
    client: &mut Client,
    json: bool,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let mut list: CallList = client.get("/v1/calls")?;
    while let Some(after) = list.next {
        let page: CallList = client.get(&format!("/v1/calls?after={after}"))?;
        list.calls.extend(page.calls);
        list.next = page.next.filter(|next| *next > after);
    }
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&list)?)?);
    }
    if list.calls.is_empty() {
        return Ok(writeln!(out, "no calls")?);
    }
    let headings = [
        "CALL", "MEDIA", "TYPE", "LOCAL", "REMOTE", "CODEC", "IN", "LOST", "JITTER", "SLIPS",
        "OUT", "STATE",
    ];
    let mut table = Table::new(&headings);
    for call in &list.calls {
        for (position, termination) in call.terminations.iter().enumerate() {
            let unusable = call.unusable.as_ref().filter(|it| it.termination == position);
            add_row(&mut table, (position == 0).then_some(call), termination, unusable);
        }
    }
    Ok(table.write(out)?)
}

fn add_row(
    table: &mut Table,
    call: Option<&CallView>,
    termination: &TerminationView,
    unusable: Option<&Unusable>,
) {
    let media = call.map_or("", |call| call.media.name()).replace('_', "-");
    let call = call.map_or_else(String::new, |call| match &call.name {
        Some(name) => format!("{} {name}", call.id),
        None => call.id.to_string(),
    });
    let (local, remote, counts, jitter, slips) = match &termination.transport {
        TransportView::Bearer(bearer) => {
            let local = SocketAddr::new(bearer.local_address, bearer.local_port).to_string();
            let stats = &bearer.stats;
            let counts = [stats.packets_received, stats.packets_lost, stats.packets_sent];
            let jitter = format!("{:.1}ms", stats.jitter_ms);
            (local, or_dash(bearer.remote), counts.map(Some), jitter, stats.slips)
        }
        TransportView::Timeslot { circuit, timeslot, stats } => {
            (format!("{circuit}/{timeslot}"), "-".into(), [None; 3], "-".into(), stats.slips)
        }
    };
    let [received, lost, sent] = counts.map(or_dash);
    let (kind, codec, state) =
        (word(termination.kind), &termination.codec, state(termination, unusable));
    table.row(&[
        &call, &media, &kind, &local, &remote, codec, &received, &lost, &jitter, &slips, &sent,
        &state,
    ]);
}

fn state(termination: &TerminationView, unusable: Option<&Unusable>) -> String {
    let mut words: Vec<_> = unusable.iter().map(|it| format!("unusable ({})", it.reason)).collect();
    if termination.silent {
        words.push("silent".into());
    }
    if termination.direction != Direction::SendRecv {
        words.push(word(termination.direction));
    }
    words.extend(termination.transcoded.then(|| "transcoded".into()));
    if let TransportView::Bearer(bearer) = &termination.transport {
        words.extend(bearer.up.as_ref().map(|up| match up {
            UpView::Waiting => "UP waiting".into(),
            UpView::Ready { version } => format!("UP v{version}"),
            UpView::Failed { cause } => format!("UP failed (cause {cause})"),
        }));
        match bearer.mux_sending {
            Mux::Off => {}
            Mux::On => words.push("multiplexed".into()),
            Mux::Compressed => words.push("compressed".into()),
        }
    }
    words.join(", ")
}

/// A choice as the configuration spells it.
fn word(choice: impl serde::Serialize) -> String {
    serde_json::json!(choice).as_str().unwrap_or_default().into()
}
