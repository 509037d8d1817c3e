//! One termination's two lists of formats: what they have in common, and under which numbers.
//!
//! `formats` has the numbers that the gateway receives, and `remote_formats` those that it sends
//! (RFC 3264 5.1). Each format that both have gives the termination one set of keys.

use nbgw_engine::PayloadTypes;
use nbgw_wire::ids::PayloadType;

use crate::encoding::{Encoding, FIRST_DYNAMIC_TYPE, TELEPHONE_EVENT};
use crate::error::within;
use crate::gateway::codec::{self, MAX_CODEC_OCTETS};
use crate::gateway::fmtp;
use crate::gateway::kinds::rtp::check_fmtp;
use crate::{Error, ErrorKind, Result, RtpFormat, TerminationRequest, TerminationType};

/// In each list.
pub const MAX_FORMATS: usize = 64;

const COMFORT_NOISE_TYPE: u8 = 13;

/// An entry of a list, with its codec read.
#[derive(Clone)]
struct Entry {
    encoding: Encoding,
    number: Option<u16>,
    fmtp: Option<Box<str>>,
}

/// What the gateway receives, and what it then sends.
type Pair<'a> = (&'a Entry, &'a Entry);

impl Entry {
    fn new(codec: &str, number: Option<u16>, fmtp: Option<&str>) -> Option<Self> {
        let fmtp = fmtp.map(|text| fmtp::without_prefix(text).into());
        Some(Self { encoding: Encoding::parse(codec)?, number, fmtp })
    }

    /// The format in force.
    fn of(keys: &TerminationRequest) -> Option<Self> {
        let number = keys.payload_type.filter(|_| keys.kind == Some(TerminationType::Rtp));
        Self::new(keys.codec.as_deref()?, number, keys.stated_fmtp())
    }

    fn parameters(&self) -> &str {
        self.fmtp.as_deref().unwrap_or_default()
    }

    fn is(&self, other: &Self) -> bool {
        self.encoding == other.encoding
            && fmtp::same_layout(&self.encoding.name, self.parameters(), other.parameters())
    }

    /// An entry with no parameters stands for any that the list does not name.
    fn covers(&self, other: &Self, list: &[Self]) -> bool {
        let is_open = self.fmtp.is_none() && self.encoding == other.encoding;
        self.is(other) || is_open && !list.iter().any(|entry| entry.is(other))
    }

    fn listed(&self) -> RtpFormat {
        RtpFormat { codec: self.encoding.key(), payload_type: self.number, fmtp: self.fmtp.clone() }
    }
}

fn read(list: &Option<Box<[RtpFormat]>>) -> Vec<Entry> {
    let entry = |it: &RtpFormat| Entry::new(&it.codec, it.payload_type, it.fmtp.as_deref());
    list.iter().flatten().filter_map(entry).collect()
}

fn codecs(list: &[Entry]) -> impl Iterator<Item = &Entry> + Clone {
    list.iter().filter(|entry| entry.encoding.is_codec())
}

fn check(key: &str, list: &Option<Box<[RtpFormat]>>) -> Result<()> {
    let list = list.as_deref().unwrap_or_default();
    if list.len() > MAX_FORMATS {
        return Err(Error::invalid(
            key,
            format!("a list holds at most {MAX_FORMATS} formats"),
            "offer fewer",
        ));
    }
    let check_one = |RtpFormat { codec, payload_type, fmtp }: &RtpFormat| {
        let encoding = Encoding::parse(codec).filter(|_| codec.len() <= MAX_CODEC_OCTETS);
        encoding.ok_or_else(|| codec::not_a_codec(codec))?;
        within("payload_type", payload_type.unwrap_or(0), 0..=127)?;
        check_fmtp(fmtp.as_deref())
    };
    (0..).zip(list).try_for_each(|(at, format)| check_one(format).map_err(|it| it.at_item(key, at)))
}

/// In our order. Where the peer has one format under several numbers, ours goes with its like.
fn pairs<'a>(ours: &'a [Entry], theirs: &'a [Entry]) -> Vec<Pair<'a>> {
    if codecs(theirs).next().is_none() {
        return codecs(ours).map(|own| (own, own)).collect();
    }
    let of_one = |own: &'a Entry| {
        let fitting = codecs(theirs).filter(move |other| {
            own.covers(other, ours)
                && fmtp::narrowed(other.parameters(), own.parameters()).is_some()
        });
        let has_like = fitting.clone().any(|other| other.number == own.number);
        fitting
            .filter(move |other| !has_like || other.number == own.number)
            .map(move |other| (own, other))
    };
    codecs(ours).flat_map(of_one).take(MAX_FORMATS).collect()
}

/// Gives a number to each of `ours` that has none: the one that it had, or else the peer's, or else
/// the usual one, as far as those are free.
fn number(ours: &mut [Entry], former: &[Entry], theirs: &[Entry]) {
    for at in 0..ours.len() {
        let own = &ours[at];
        if own.number.is_some() {
            continue;
        }
        let alike = |list: &'_ [Entry]| -> Vec<u16> {
            let found =
                list.iter().filter(|other| own.covers(other, ours) || other.covers(own, list));
            found.filter_map(|other| other.number).collect()
        };
        let usual = own.encoding.usual_payload_type().map(u16::from);
        let wishes = alike(former).into_iter().chain(alike(theirs)).chain(usual);
        // A number that is in use keeps its meaning (RFC 3264 8.3.2).
        let is_promised = |number: u16| {
            let mut holders =
                former.iter().filter(|it| it.number == Some(number) && it.encoding != own.encoding);
            holders.any(|holder| {
                ours.iter().any(|it| it.number.is_none() && it.encoding == holder.encoding)
            })
        };
        let is_free = |number: &u16| {
            !is_promised(*number) && ours.iter().all(|it| it.number != Some(*number))
        };
        ours[at].number = wishes.chain(FIRST_DYNAMIC_TYPE.into()..=127).chain(35..64).find(is_free);
    }
}

/// The keys of each format that the termination can have, the best first. Empty without lists.
pub(super) fn alternatives(
    keys: &mut TerminationRequest,
    before: &TerminationRequest,
    change: &TerminationRequest,
) -> Result<Vec<TerminationRequest>> {
    if keys.formats.is_none() && keys.remote_formats.is_none() {
        return Ok(Vec::new());
    }
    check("formats", &change.formats)?;
    check("remote_formats", &change.remote_formats)?;
    let (mut ours, mut theirs) = (read(&keys.formats), read(&keys.remote_formats));
    if codecs(&ours).next().is_some() && pairs(&ours, &theirs).is_empty() {
        // The newer list counts, since a controller changes one at a time.
        match (&change.formats, &change.remote_formats) {
            (Some(_), None) => (theirs, keys.remote_formats) = (Vec::new(), None),
            (None, Some(_)) => (ours, keys.formats) = (Vec::new(), None),
            _ => {
                let cause = "the two lists have no format in common";
                return Err(
                    Error::new(ErrorKind::Incompatible, cause, "add one to both").at("formats")
                );
            }
        }
    }
    let (listed, in_force) = (ours.len(), Entry::of(keys));
    // What our list leaves open, the peer's fills in.
    let is_events = |entry: &Entry| entry.encoding.is(TELEPHONE_EVENT);
    let (has_codecs, has_events) = (codecs(&ours).next().is_some(), ours.iter().any(is_events));
    let open = theirs.iter().filter(|it| {
        if it.encoding.is_codec() { !has_codecs } else { !has_events && is_events(it) }
    });
    ours.extend(open.map(|entry| Entry { number: None, ..entry.clone() }));
    let is_plain = keys.kind == Some(TerminationType::Rtp);
    if is_plain {
        let mut former: Vec<_> = in_force.iter().cloned().chain(before.events()).collect();
        former.extend(read(&before.formats));
        number(&mut ours, &former, &theirs);
        if listed == 0 {
            keys.formats_are_implied = Some(true);
        }
        keys.formats = Some(
            ours[..if listed == 0 { ours.len() } else { listed }]
                .iter()
                .map(Entry::listed)
                .collect(),
        );
    }
    let mut all = Vec::new();
    for (own, other) in pairs(&ours, &theirs) {
        // A codec that is only named again keeps its parameters.
        let kept =
            in_force.as_ref().filter(|it| std::ptr::eq(own, other) && it.encoding == own.encoding);
        let stated = other.fmtp.as_deref().or(kept.and_then(|it| it.fmtp.as_deref()));
        let fmtp = fmtp::narrowed(stated.unwrap_or_default(), own.parameters())
            .filter(|it| !it.is_empty());
        let mut one = TerminationRequest {
            codec: Some(own.encoding.key()),
            fmtp: fmtp.map(Into::into),
            ..keys.clone()
        };
        if is_plain {
            (one.payload_type, one.remote_payload_type) =
                (own.number, other.number.filter(|it| Some(*it) != own.number));
            one.set_events(&ours, &theirs);
        }
        let assumed = one.with_assumed_packing();
        all.extend([one].into_iter().chain(assumed));
    }
    if all.is_empty() && is_plain {
        keys.set_events(&ours, &theirs);
    }
    Ok(all)
}

impl TerminationRequest {
    /// Telephone events take the codec's clock where they can (RFC 4733 2.1), and else another.
    fn set_events(&mut self, ours: &[Entry], theirs: &[Entry]) {
        let usable = |entry: &&Entry, media: Option<u16>| {
            entry.encoding.is(TELEPHONE_EVENT)
                && entry.encoding.clock_khz().is_some()
                && entry.number.is_none_or(|number| {
                    number >= FIRST_DYNAMIC_TYPE.into() && Some(number) != media
                })
        };
        let sent = self.remote_payload_type.or(self.payload_type);
        let theirs = if theirs.is_empty() { ours } else { theirs };
        let both = ours.iter().filter(|it| usable(it, self.payload_type)).filter_map(|own| {
            Some((own, theirs.iter().find(|it| usable(it, sent) && it.encoding == own.encoding)?))
        });
        let clock_hz = Encoding::parse(self.codec_text()).map(|codec| codec.clock_hz);
        let best = both.min_by_key(|(own, _)| Some(own.encoding.clock_hz) != clock_hz);
        self.dtmf_payload_type = best.and_then(|(own, _)| own.number);
        self.remote_dtmf_payload_type =
            best.and_then(|(own, other)| other.number.filter(|it| Some(*it) != own.number));
    }

    /// RFC 4867 8.1 makes AMR bandwidth-efficient unless it is said otherwise. But osmo-mgw converts
    /// nothing for a peer that says nothing, which may so have either packing.
    fn with_assumed_packing(&self) -> Option<Self> {
        let stated = self.fmtp.as_deref().unwrap_or_default();
        let is_open = self.passthrough == Some(true)
            && ["AMR", "AMR-WB"].contains(&self.codec_name())
            && fmtp::value(stated, "octet-align").is_none();
        is_open
            .then(|| Self { fmtp: Some([fmtp::ASSUMED, stated].concat().into()), ..self.clone() })
    }

    /// The telephone events that the gateway receives.
    fn events(&self) -> Option<Entry> {
        let number = self.dtmf_payload_type?;
        let sent = self.remote_dtmf_payload_type.unwrap_or(number);
        let listed = [(&self.formats, number), (&self.remote_formats, sent)].into_iter().find_map(
            |(list, number)| {
                read(list).into_iter().find(|it| {
                    it.encoding.is(TELEPHONE_EVENT) && it.number.is_none_or(|it| it == number)
                })
            },
        );
        let clock_hz =
            listed.map(|it| it.encoding).or_else(|| Encoding::parse(self.codec_text()))?.clock_hz;
        let encoding = Encoding { name: TELEPHONE_EVENT.into(), clock_hz, channels: None };
        Some(Entry { encoding, number: Some(number), fmtp: None })
    }

    /// The telephone events to answer with: none if `formats` is given and leaves them out.
    pub fn answered_events(&self) -> Option<Encoding> {
        let lists_them =
            |list: &[RtpFormat]| list.iter().any(|it| it.payload_type == self.dtmf_payload_type);
        self.events()
            .filter(|_| self.formats.as_deref().is_none_or(lists_them))
            .map(|it| it.encoding)
    }

    /// The clock of telephone events, where it is not the codec's.
    pub(in crate::gateway) fn event_clock_khz(&self) -> Option<u8> {
        let own = Encoding::parse(self.codec_text())?.clock_khz();
        self.events()?.encoding.clock_khz().filter(|khz| Some(*khz) != own)
    }

    /// A second number under which the format in force may come: an earlier answer's, or the peer's
    /// own, which some send under whatever they are answered.
    pub(in crate::gateway) fn alias_payload_type(&self) -> Option<PayloadType> {
        let (ours, theirs) = (read(&self.formats), read(&self.remote_formats));
        let number = match self.kind? {
            TerminationType::Rtp if theirs.is_empty() => None,
            TerminationType::Rtp => {
                let chosen = Entry::of(self)?;
                let is_alias = |it: &&Entry| {
                    let is_open = it.fmtp.is_none() && !theirs.iter().any(|other| other.is(it));
                    it.number != chosen.number
                        && it.encoding == chosen.encoding
                        && (is_open || it.is(&chosen))
                };
                let is_unused = |number: &u16| {
                    Some(*number) != self.dtmf_payload_type
                        && ours.iter().all(|it| it.number != Some(*number))
                };
                ours.iter()
                    .find(is_alias)
                    .and_then(|it| it.number)
                    .or(self.remote_payload_type.filter(is_unused))
            }
            TerminationType::Nb | TerminationType::Iu | TerminationType::Tdm => {
                self.remote_payload_type
            }
        };
        number
            .filter(|it| Some(*it) != self.payload_type)
            .map(|it| PayloadType::from_field(it as u8))
    }

    /// What may reach the peer beside speech and events. Without a list, nothing is known of that.
    pub(in crate::gateway) fn passed_types(&self) -> PayloadTypes {
        let Some(list) = self.remote_formats.as_ref().or(self.formats.as_ref()) else {
            return PayloadTypes::ALL;
        };
        let noise = list.iter().filter(|it| it.payload_type == Some(COMFORT_NOISE_TYPE.into()));
        noise.map(|_| PayloadType::from_field(COMFORT_NOISE_TYPE)).collect()
    }

    pub(super) fn listed_codec_types(&self) -> Vec<u16> {
        codecs(&read(&self.formats)).filter_map(|entry| entry.number).collect()
    }

    /// Whether both have one format under one number.
    pub(super) fn has_format_of(&self, other: &Self) -> bool {
        let same =
            |(a, b): (Entry, Entry)| a.is(&b) && (a.number == b.number || b.number.is_none());
        Entry::of(self).zip(Entry::of(other)).is_some_and(same)
    }

    /// Cuts `formats` down to what was answered.
    pub(super) fn keep_only(&mut self, answered: &[Self]) {
        let ours = read(&self.formats);
        let mut kept: Vec<RtpFormat> = Vec::new();
        for keys in answered {
            let Some(chosen) = Entry::of(keys) else { continue };
            let given =
                ours.iter().find(|it| it.number == chosen.number && it.encoding == chosen.encoding);
            // The peer's modes are its own to widen again, but the packing has been promised.
            let packing = keys
                .remote_formats
                .as_ref()
                .map(|_| fmtp::without_mode_set(chosen.parameters()).into());
            let fmtp = given
                .filter(|_| self.formats_are_implied.is_none())
                .and_then(|it| it.fmtp.clone())
                .or(packing);
            let events = keys.answered_events().and(keys.events());
            for format in [Entry { fmtp, ..chosen }].iter().chain(&events).map(Entry::listed) {
                if !kept.contains(&format) {
                    kept.push(format);
                }
            }
        }
        kept.sort_by_key(|it| it.codec.starts_with(TELEPHONE_EVENT));
        self.formats_are_implied = None;
        self.formats = (!kept.is_empty()).then(|| kept.into());
    }
}
