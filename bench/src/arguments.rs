//! Parsers of the arguments that several commands have.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::scenario::{self, Scenario};

pub(crate) fn scenario_parser() -> impl TypedValueParser<Value = &'static Scenario> {
    let value = |scenario: &&Scenario| PossibleValue::new(scenario.name).help(scenario.summary);
    PossibleValuesParser::new(scenario::ALL.iter().map(value))
        .try_map(|name| scenario::named(&name).ok_or("no such scenario"))
}

pub(crate) fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.ok_or("give a number of seconds from 0.1 to 86400")
}

pub(crate) fn jitter_parser() -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(5..=200)
}
