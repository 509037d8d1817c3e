//! All eight fields of a frame at once. Few need substitution, and only those take a branch.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::super::substitution::{FIELD_BITS, restore, substitute};
use super::{Data, FIRST_GROUP, GROUP_BITS, Octets, TOP_BIT, Words};

/// Asked for every frame, so the four answers are kept as one.
#[inline(always)]
fn is_usable() -> bool {
    static USABLE: LazyLock<bool> = LazyLock::new(|| {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("movbe")
    });
    *USABLE
}

#[inline(always)]
pub(super) fn emit(third: u8, data: &Data, frame: &mut Octets) -> bool {
    let usable = is_usable();
    if usable {
        // SAFETY: the processor has the features.
        unsafe { emit_unchecked(third, data, frame) };
    }
    usable
}

/// `None` without AVX2, and else whether every substitution could be undone.
#[inline(always)]
pub(super) fn parse(frame: &Octets, data: &mut Data) -> Option<bool> {
    // SAFETY: the processor has the features.
    is_usable().then(|| unsafe { parse_unchecked(frame, data) })
}

#[target_feature(enable = "avx2,bmi2,lzcnt,movbe")]
fn emit_unchecked(third: u8, data: &Data, frame: &mut Octets) {
    let field = _mm256_set1_epi64x(!(u64::MAX >> FIELD_BITS) as i64);
    let fields = [
        _mm256_and_si256(pieces::<0, FIELD_BITS, _>(data), field),
        _mm256_and_si256(pieces::<{ 4 * FIELD_BITS }, FIELD_BITS, _>(data), field),
    ];
    let mut substituted = signs(fields.map(|fields| {
        let mut runs = _mm256_xor_si256(fields, field);
        runs = _mm256_and_si256(runs, _mm256_slli_epi64::<1>(runs));
        runs = _mm256_and_si256(runs, _mm256_slli_epi64::<2>(runs));
        runs = _mm256_and_si256(runs, _mm256_slli_epi64::<4>(runs));
        _mm256_cmpeq_epi64(runs, _mm256_setzero_si256())
    })) ^ 0xff;
    let z_bit = _mm256_set1_epi64x(TOP_BIT as i64);
    let mut groups =
        words(fields.map(|fields| _mm256_or_si256(_mm256_srli_epi64::<1>(fields), z_bit)));
    while substituted != 0 {
        let group = &mut groups[substituted.trailing_zeros() as usize % 8];
        *group = substitute(*group << 1).map_or(*group, |sent| sent >> 1);
        substituted &= substituted - 1;
    }
    *frame = Words::of_groups(third, &groups).store();
}

#[target_feature(enable = "avx2,bmi2,lzcnt,movbe")]
fn parse_unchecked(frame: &Octets, data: &mut Data) -> bool {
    let groups = [
        pieces::<FIRST_GROUP, GROUP_BITS, _>(frame),
        pieces::<{ FIRST_GROUP + 4 * GROUP_BITS }, GROUP_BITS, _>(frame),
    ];
    let field = _mm256_set1_epi64x(!(u64::MAX >> FIELD_BITS) as i64);
    let mut fields =
        words(groups.map(|groups| _mm256_and_si256(_mm256_slli_epi64::<1>(groups), field)));
    let mut substituted = signs(groups) ^ 0xff;
    while substituted != 0 {
        let field = &mut fields[substituted.trailing_zeros() as usize % 8];
        let Some(restored) = restore(*field) else { return false };
        *field = restored;
        substituted &= substituted - 1;
    }
    *data = Words::of_fields(&fields).store();
    true
}

/// Four words, whose top bits are those of `octets` from bit `FIRST` on, and every `STEP` after.
#[inline]
#[target_feature(enable = "avx2")]
fn pieces<const FIRST: u32, const STEP: u32, const N: usize>(octets: &[u8; N]) -> __m256i {
    let (starts, order, shifts) = const {
        let (mut starts, mut order, mut shifts) = ([0; 2], [0x80_u8; 32], [0; 4]);
        let mut at = 0;
        while at < 32 {
            let (word, half) = (at / 8, at / 16);
            let first_octet = (FIRST as usize + 2 * half * STEP as usize) / 8;
            starts[half] = if first_octet + 16 > N { N - 16 } else { first_octet };
            let bit = FIRST as usize + word * STEP as usize;
            let octet = bit / 8 + 7 - at % 8 - starts[half];
            if octet < 16 {
                order[at] = octet as u8;
            }
            shifts[word] = bit as u64 % 8;
            at += 1;
        }
        (starts, order, shifts)
    };
    // SAFETY: each half starts at least 16 octets before the end, and the tables have 32 octets.
    unsafe {
        let [low, high] = starts.map(|start| octets.as_ptr().add(start).cast());
        let order = _mm256_loadu_si256(order.as_ptr().cast());
        let words = _mm256_shuffle_epi8(_mm256_loadu2_m128i(high, low), order);
        _mm256_sllv_epi64(words, _mm256_loadu_si256(shifts.as_ptr().cast()))
    }
}

/// The top bit of each word, with the first word's lowest.
#[inline]
#[target_feature(enable = "avx2")]
fn signs([first, second]: [__m256i; 2]) -> u32 {
    let of = |words| _mm256_movemask_pd(_mm256_castsi256_pd(words)) as u32;
    of(first) | of(second) << 4
}

#[inline(always)]
fn words(vectors: [__m256i; 2]) -> [u64; 8] {
    // SAFETY: both are 64 octets of plain bits.
    unsafe { std::mem::transmute(vectors) }
}
