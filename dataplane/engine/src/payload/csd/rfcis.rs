//! The RFCIs of a non-transparent bearer. All have one SDU size, and each stands for one
//! transmission period (TS 29.007 12.2). The Nb bearer of an IWF has just one.

use nbgw_wire::csd::{RlpRate, Service};
use nbgw_wire::up::{Barred, Rfc, RfcSet, Rfci};

use crate::base::DataSpec;

/// The traffic channels of each rate that the RAB has, highest first.
fn rab_channels(highest: RlpRate, has_three: bool) -> impl Iterator<Item = u8> + Clone {
    (1..=highest.channels).rev().filter(move |n| *n != 3 || has_three || *n == highest.channels)
}

/// The table of our own Initialisation. The IPTIs are the periods in their largest common unit.
pub(crate) fn table_of(spec: &DataSpec) -> Option<RfcSet> {
    let (mut set, subflows) = (RfcSet::default(), &[8 * spec.service.sdu_octets() as u16]);
    let highest = match spec.service {
        Service::NonTransparent(highest) => highest,
        Service::Transparent(_) => return None,
        Service::V110(_) => {
            set.push(Rfc { rfci: Rfci::default(), subflows, ipti: None }).ok()?;
            return Some(set);
        }
    };
    let channels = rab_channels(highest, spec.three_channels);
    let units = (1..=12).find(|units| channels.clone().all(|n| units % n == 0))?;
    for (rfci, channels) in (0..).map(Rfci::from_field).zip(channels) {
        set.push(Rfc { rfci, subflows, ipti: Some(units / channels) }).ok()?;
    }
    Some(set)
}

/// The RFCI of one to four traffic channels.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rfcis([Option<Rfci>; RlpRate::MAX_CHANNELS as usize]);

impl Rfcis {
    /// The shortest IPTI is that of the highest rate. Without IPTIs, the rates fall as listed.
    pub(crate) fn new(set: &RfcSet, spec: &DataSpec) -> Self {
        let mut rfcis = Self::default();
        let rlp = || set.iter().filter(|rfc| rfc.bits() == 8 * spec.service.sdu_octets());
        let Service::NonTransparent(highest) = spec.service else {
            rfcis.0[0] = rlp().next().map(|rfc| rfc.rfci);
            return rfcis;
        };
        let shortest = rlp().map(|rfc| rfc.ipti.unwrap_or(0)).min().unwrap_or(0);
        let mut listed = rab_channels(highest, spec.three_channels || rlp().count() > 3);
        for rfc in rlp() {
            let channels = match rfc.ipti.filter(|_| shortest != 0) {
                Some(ipti) => ((highest.channels * shortest + ipti / 2) / ipti).max(1),
                None => listed.next().unwrap_or(1),
            };
            rfcis.0[usize::from(channels) - 1].get_or_insert(rfc.rfci);
        }
        rfcis
    }

    fn iter(self) -> impl DoubleEndedIterator<Item = (u8, Rfci)> {
        (1..RlpRate::MAX_CHANNELS + 1)
            .zip(self.0)
            .filter_map(|(channels, rfci)| Some((channels, rfci?)))
    }

    /// The RFCI of exactly so many traffic channels.
    #[inline(always)]
    pub(crate) fn of(&self, channels: u8) -> Option<Rfci> {
        *self.0.get(usize::from(channels).wrapping_sub(1))?
    }

    pub(crate) fn channels(self, rfci: Rfci) -> Option<u8> {
        self.iter().find(|(_, own)| *own == rfci).map(|(channels, _)| channels)
    }

    /// That of the highest rate up to `channels`, or failing that, of the lowest.
    pub(crate) fn for_sending(self, channels: u8) -> Option<Rfci> {
        let fitting = self.iter().rfind(|(own, _)| *own <= channels);
        fitting.or_else(|| self.iter().next()).map(|(_, rfci)| rfci)
    }

    /// The highest rate that a Rate Control leaves.
    pub(crate) fn allowed(self, barred: Barred) -> Option<u8> {
        self.iter().rfind(|(_, rfci)| !barred.contains(*rfci)).map(|(channels, _)| channels)
    }

    /// The Rate Control that leaves no more than `channels`. The lowest rate is guaranteed.
    pub(crate) fn barring(self, channels: u8) -> Barred {
        self.iter().skip(1).filter(|(own, _)| *own > channels).map(|(_, rfci)| rfci).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(rate: u32, three_channels: bool) -> DataSpec {
        let service = Service::NonTransparent(RlpRate::new(rate).unwrap());
        DataSpec { service, three_channels, adaption: None }
    }

    #[test]
    fn our_iptis_are_the_periods_of_clause_12_2() {
        for (spec, iptis) in [
            (spec(57_600, false), &[1, 2, 4][..]),
            (spec(57_600, true), &[3, 4, 6, 12]),
            (spec(43_200, false), &[2, 3, 6]),
            (spec(12_000, true), &[1]),
        ] {
            let table = table_of(&spec).unwrap();
            assert_eq!(table.iter().flat_map(|rfc| rfc.ipti).collect::<Vec<_>>(), iptis);
        }
    }

    #[test]
    fn a_peer_s_rates_are_told_by_ipti_or_else_by_order() {
        for (iptis, channels) in [
            ([Some(4), Some(1), Some(2)], [1, 4, 2]),
            ([Some(4), Some(3), Some(12)], [3, 4, 1]),
            ([None; 3], [4, 2, 1]),
        ] {
            let (mut set, numbers) = (RfcSet::default(), [9, 2, 5].map(Rfci::from_field));
            set.push(Rfc { rfci: Rfci::default(), subflows: &[0], ipti: None }).unwrap();
            for (rfci, ipti) in numbers.into_iter().zip(iptis) {
                set.push(Rfc { rfci, subflows: &[576], ipti }).unwrap();
            }
            let rfcis = Rfcis::new(&set, &spec(57_600, false));
            assert_eq!(numbers.map(|rfci| rfcis.channels(rfci).unwrap()), channels);
            assert_eq!(rfcis.channels(Rfci::default()), None);
        }
    }
}
