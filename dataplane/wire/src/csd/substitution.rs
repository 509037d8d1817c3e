//! Framing Pattern Substitution (TS 48.020 11.2): no 36-bit field is sent with eight zeros in a row.
//!
//! Here a field sits at the top of a word, so that an offset in it is a count of leading bits.

use super::zero_runs;

pub(super) const FIELD_BITS: u32 = 36;
const FIELD: u64 = first(FIELD_BITS);
const BLOCK_BITS: u32 = 8;
const LAST_OFFSET: u32 = FIELD_BITS - BLOCK_BITS;

/// A Zero Sequence Position is `1 C A0..A4 1`.
const ZSP_GUARDS: u8 = 0x81;
const ZSP_LAST: u8 = 0x40;

const fn first(bits: u32) -> u64 {
    !(u64::MAX >> bits)
}

/// The offsets from `start` up to `end`.
const fn span(start: u32, end: u32) -> u64 {
    first(end) & !first(start)
}

/// The field to send in place of `field`, unless it can go as it is.
#[inline(always)]
pub(super) fn substitute(field: u64) -> Option<u64> {
    let blocks = zero_runs::<BLOCK_BITS>(field | !FIELD);
    (blocks != 0).then(|| replace_blocks(field, blocks))
}

/// Each ZSP goes ahead of the piece that preceded its block.
#[inline(always)]
fn replace_blocks(mut field: u64, mut blocks: u64) -> u64 {
    let mut cursor = 0;
    while blocks != 0 {
        let block = blocks.leading_zeros();
        let end = block + BLOCK_BITS;
        blocks &= !first(end);
        let zsp = ZSP_GUARDS | if blocks == 0 { ZSP_LAST } else { 0 } | (block as u8 + 1) << 1;
        let piece = field & span(cursor, block);
        field = field ^ piece | piece >> BLOCK_BITS | u64::from(zsp) << (56 - cursor);
        cursor = end;
    }
    field
}

/// Undoes [`substitute`]. `None` if no field could have given this one.
#[inline(always)]
pub(super) fn restore(mut field: u64) -> Option<u64> {
    let mut cursor = 0;
    loop {
        let zsp = (field >> (56 - cursor)) as u8;
        let block = u32::from(zsp >> 1 & 0x1f).checked_sub(1)?;
        if zsp & ZSP_GUARDS != ZSP_GUARDS || !(cursor..=LAST_OFFSET).contains(&block) {
            return None;
        }
        let end = block + BLOCK_BITS;
        field = field & !span(cursor, end) | (field & span(cursor + BLOCK_BITS, end)) << BLOCK_BITS;
        if zsp & ZSP_LAST != 0 {
            return Some(field);
        }
        cursor = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOW: u32 = 64 - FIELD_BITS;

    #[test]
    fn blocks_become_positions() {
        assert_eq!(substitute(0xf_ffff_ffff << LOW), None);
        assert_eq!(substitute(0x0_1010_1080 << LOW), None, "runs of seven");
        for (field, sent) in [
            (0x0_0fff_ffff_u64, 0xc_3fff_ffff_u64),
            (0xf_ffff_ff00, 0xf_bfff_ffff),
            (0xf_001f_ffff, 0xc_bf1f_ffff),
            (0xa_00b0_0c01, 0x8_9b46_bf7d),
            (0x0_0000_0000, 0x8_393a_3f30),
        ] {
            assert_eq!(substitute(field << LOW), Some(sent << LOW), "{field:09x}");
            assert_eq!(restore(sent << LOW), Some(field << LOW), "{sent:09x}");
        }
    }

    #[test]
    fn impossible_positions_are_malformed() {
        for (sent, fault) in [
            (0x4_3fff_ffff_u64, "first guard bit"),
            (0xc_2fff_ffff, "last guard bit"),
            (0xc_1fff_ffff, "address 0"),
            (0xf_dfff_ffff, "address 30"),
            (0x8_3d1f_ffff, "second block overlaps the first"),
            (0xb_bfff_ffff, "no room for the position announced"),
        ] {
            assert_eq!(restore(sent << LOW), None, "{fault}");
        }
    }
}
