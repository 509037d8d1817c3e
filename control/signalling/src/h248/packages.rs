//! The packages that terminations realise.

use super::fault::{Code, Outcome};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Root,
    Ephemeral,
    Physical,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Property,
    Event,
    Signal,
    Statistic,
}

struct Package {
    name: &'static str,
    classes: &'static [Class],
    items: &'static [(Part, &'static str)],
    /// What the package defines, and the gateway is not equipped for.
    lacking: &'static [(Part, &'static str)],
}

const PACKAGES: &[Package] = {
    use Class::*;
    use Part::*;
    &[
        Package {
            name: "root",
            classes: &[Root],
            items: &[
                (Property, "root/maxNumberOfContexts"),
                (Property, "root/maxTerminationsPerContext"),
            ],
            lacking: &[],
        },
        Package {
            name: "g",
            classes: &[Ephemeral, Physical],
            items: &[(Event, "g/cause")],
            lacking: &[(Event, "g/sc")],
        },
        Package {
            name: "nt",
            classes: &[Ephemeral, Physical],
            items: &[
                (Property, "nt/jit"),
                (Event, "nt/netfail"),
                (Statistic, "nt/dur"),
                (Statistic, "nt/os"),
                (Statistic, "nt/or"),
            ],
            lacking: &[(Event, "nt/qualert")],
        },
        Package {
            name: "rtp",
            classes: &[Ephemeral],
            items: &[
                (Statistic, "rtp/ps"),
                (Statistic, "rtp/pr"),
                (Statistic, "rtp/pl"),
                (Statistic, "rtp/jit"),
                (Statistic, "rtp/delay"),
            ],
            lacking: &[(Event, "rtp/pltrans")],
        },
        Package {
            name: "tdmc",
            classes: &[Physical],
            items: &[(Property, "tdmc/ec"), (Property, "tdmc/gain")],
            lacking: &[],
        },
        Package {
            name: "ipdc",
            classes: &[Ephemeral],
            items: &[(Property, "ipdc/realm")],
            lacking: &[],
        },
        Package {
            name: "threegup",
            classes: &[Ephemeral],
            items: &[
                (Property, "threegup/mode"),
                (Property, "threegup/upversions"),
                (Property, "threegup/delerrsdu"),
                (Property, "threegup/interface"),
                (Property, "threegup/initdir"),
            ],
            lacking: &[],
        },
        Package {
            name: "threegcsd",
            classes: &[Ephemeral, Physical],
            items: &[(Property, "threegcsd/plmnbc"), (Property, "threegcsd/gsmchancod")],
            // These belong to an interworking function that ends RLP.
            lacking: &[
                (Event, "threegcsd/protres"),
                (Event, "threegcsd/ratechg"),
                (Signal, "threegcsd/actprot"),
            ],
        },
        Package {
            name: "threegcsden",
            classes: &[Ephemeral, Physical],
            items: &[(Property, "threegcsden/bitrate")],
            lacking: &[],
        },
        Package {
            name: "bcp",
            classes: &[Ephemeral],
            items: &[(Property, "bcp/BNCChar")],
            lacking: &[],
        },
        Package {
            name: "gb",
            classes: &[Ephemeral],
            items: &[(Event, "gb/BNCChange"), (Signal, "gb/EstBNC"), (Signal, "gb/RelBNC")],
            // TS 29.414 6.3.2.2.
            lacking: &[(Signal, "gb/ModBNC")],
        },
        Package {
            name: "bt",
            classes: &[Ephemeral],
            items: &[(Property, "bt/TunOpt"), (Event, "bt/TIND"), (Signal, "bt/BIT")],
            lacking: &[],
        },
    ]
};

fn realised(class: Class) -> impl Iterator<Item = &'static Package> {
    PACKAGES.iter().filter(move |package| package.classes.contains(&class))
}

pub(super) fn names(class: Class) -> impl Iterator<Item = &'static str> {
    realised(class).map(|package| package.name)
}

pub(super) fn items(class: Class, part: Part) -> impl Iterator<Item = &'static str> {
    let all = realised(class).flat_map(|package| package.items);
    all.filter(move |(kind, _)| *kind == part).map(|(_, name)| *name)
}

/// The events that `word` names, which may be `PACKAGE/*` or `*/*`.
pub(super) fn events(class: Class, word: &str) -> Outcome<Vec<&'static str>> {
    let all = items(class, Part::Event);
    match word.split_once('/') {
        Some(("*", "*")) => Ok(all.collect()),
        Some((_, "*")) => {
            let package = package(class, word)?.name;
            Ok(all.filter(|name| name.split('/').next() == Some(package)).collect())
        }
        _ => Ok(vec![find(class, Part::Event, word)?]),
    }
}

/// The item that `word` names, as its package spells it.
pub(super) fn find(class: Class, part: Part, word: &str) -> Outcome<&'static str> {
    let package = package(class, word)?;
    let among = |items: &[(Part, &'static str)]| {
        let found = items.iter().find(|item| item.0 == part && item.1.eq_ignore_ascii_case(word));
        found.map(|(_, name)| *name)
    };
    among(package.items).ok_or_else(|| match (part, among(package.lacking)) {
        (Part::Event, Some(_)) => Code::CannotDetect.about(word, "it cannot be detected"),
        (Part::Event, None) => Code::NoSuchEvent.about(word, "the package has no such event"),
        (Part::Signal, Some(_)) => Code::CannotSignal.about(word, "it cannot be generated"),
        (Part::Signal, None) => Code::NoSuchSignal.about(word, "the package has no such signal"),
        _ => Code::NoSuchProperty.about(word, "the package has no such property"),
    })
}

fn package(class: Class, word: &str) -> Outcome<&'static Package> {
    let Some((name, _)) = word.split_once('/') else {
        return Err(Code::CommandSyntax.about(word, "expected PACKAGE/NAME"));
    };
    let found = realised(class).find(|package| package.name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| Code::UnknownPackage.about(name, "the termination has no such package"))
}
