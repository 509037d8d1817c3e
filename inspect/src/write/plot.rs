//! A plot over time, as SVG.

use std::io::{self, Write};

use crate::report::{Part, Timeline};

const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 150.0;
const LEFT: f64 = 44.0;
const RIGHT: f64 = 16.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 22.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quantity {
    Rate,
    Lost,
    Jitter,
}

impl Quantity {
    fn of(self, part: &Part, part_s: f64) -> f64 {
        match self {
            Self::Rate => f64::from(part.packets) / part_s,
            Self::Lost => part.lost.into(),
            Self::Jitter => part.jitter_max_ms.into(),
        }
    }
}

/// The least of 1, 2 and 5 times a power of ten that covers `range` in so many `steps`.
fn round_step(range: f64, steps: f64) -> f64 {
    let power = 10f64.powf((range / steps).log10().floor());
    let mut round = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    round.find(|step| step * steps >= range).unwrap_or(10.0 * power)
}

fn label(value: f64) -> String {
    let (value, unit) = match value {
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{unit}", (value * 1000.0).round() / 1000.0 + 0.0)
}

pub(super) fn plot(
    timeline: &Timeline,
    quantity: Quantity,
    out: &mut impl Write,
) -> io::Result<()> {
    let Timeline { start_s, part_s, ref parts } = *timeline;
    // The last part is not filled, and would show as a fall in the rate.
    let whole =
        if quantity == Quantity::Rate { parts.len().saturating_sub(1).max(1) } else { parts.len() };
    // Jitter stays as it was while no packet comes.
    let next = |value: &mut f64, part: &Part| {
        if quantity != Quantity::Jitter || part.packets > 0 {
            *value = quantity.of(part, part_s);
        }
        Some(*value)
    };
    let values: Vec<f64> = parts[..whole].iter().scan(0.0, next).collect();
    let (title, least) = match quantity {
        Quantity::Rate => ("Packets a second".into(), 4.0),
        Quantity::Lost => (format!("Packets lost in each {} s", label(part_s)), 4.0),
        Quantity::Jitter => ("Highest jitter, ms".into(), 0.4),
    };
    let highest = values.iter().copied().fold(least, f64::max);
    let y_step = round_step(highest, 4.0);
    let (y_steps, span_s) = ((highest / y_step).ceil(), part_s * parts.len() as f64);
    let x = |seconds: f64| LEFT + (WIDTH - LEFT - RIGHT) * (seconds - start_s) / span_s;
    let y = |value: f64| HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * value / (y_step * y_steps);
    write!(
        out,
        r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#
    )?;
    for value in (0..=y_steps as u32).map(|step| f64::from(step) * y_step) {
        let (level, end, text) = (y(value), WIDTH - RIGHT, label(value));
        write!(out, r#"<path class="grid" d="M{LEFT} {level:.1}H{end}"/>"#)?;
        write!(
            out,
            r#"<text x="{}" y="{:.1}" text-anchor="end">{text}</text>"#,
            LEFT - 6.0,
            level + 4.0
        )?;
    }
    let x_step = round_step(span_s, 6.0);
    let ticks = (0..=6).map(|step| ((start_s / x_step).ceil() + f64::from(step)) * x_step);
    for seconds in ticks.filter(|seconds| *seconds <= start_s + span_s) {
        let text = label(seconds);
        write!(
            out,
            r#"<text x="{:.1}" y="{}" text-anchor="middle">{text} s</text>"#,
            x(seconds),
            HEIGHT - 6.0
        )?;
    }
    let edge = |place: usize| x(start_s + place as f64 * part_s);
    if quantity == Quantity::Lost {
        for (place, value) in values.iter().enumerate().filter(|(_, value)| **value > 0.0) {
            let (left, width, height) =
                (edge(place), edge(1) - edge(0), (y(0.0) - y(*value)).max(1.5));
            let (top, at) = (y(0.0) - height, start_s + place as f64 * part_s);
            write!(
                out,
                r#"<rect x="{left:.1}" y="{top:.1}" width="{width:.1}" height="{height:.1}"><title>{value} lost at {:.1} s</title></rect>"#,
                at.max(0.0)
            )?;
        }
    } else {
        let steps = values
            .iter()
            .enumerate()
            .map(|(place, value)| format!("V{:.1}H{:.1}", y(*value), edge(place + 1)));
        let (steps, first, floor) = (steps.collect::<String>(), y(values[0]), y(0.0));
        write!(
            out,
            r#"<path class="area" d="M{LEFT} {floor}{steps}V{floor}"/><path class="line" d="M{LEFT} {first:.1}{steps}"/>"#
        )?;
    }
    writeln!(out, "</svg></figure>")
}
