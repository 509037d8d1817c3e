//! The CRC-10 by carry-less multiplication.
//!
//! Each 64-bit word is multiplied by its place value modulo the generator, so no product waits for
//! another, and one Barrett reduction ends it. The generator is scaled to degree 64, which leaves
//! the result in the top ten bits.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{FRAME_OCTETS, PAYLOAD_GENERATOR, frame_of, remainder};

const SCALE: u32 = 54;
/// Scaled, and so less its top term.
const GENERATOR: i64 = (PAYLOAD_GENERATOR as i64) << SCALE;
/// Enough for 20 ms of PCM and for any speech frame.
const MAX_WORDS: usize = 32;

/// The place value of the word that has `k` words after it.
const PLACES: [i64; MAX_WORDS + 1] = {
    let mut places = [0; MAX_WORDS + 1];
    let mut k = 0;
    while k <= MAX_WORDS {
        places[k] = (remainder(1, 64 * k + 10, PAYLOAD_GENERATOR) as i64) << SCALE;
        k += 1;
    }
    places
};

/// x^128 divided by the scaled generator, less its top term.
const RECIPROCAL: i64 = {
    let (mut quotient, mut rest, mut step) = (0_i64, PAYLOAD_GENERATOR & 0x3ff, 0);
    while step < 64 {
        let bit = rest >> 9;
        quotient = quotient << 1 | bit as i64;
        rest = (rest << 1) ^ (bit * PAYLOAD_GENERATOR);
        step += 1;
    }
    quotient
};

#[inline]
fn is_supported() -> bool {
    is_x86_feature_detected!("pclmulqdq") && is_x86_feature_detected!("avx")
}

#[inline]
pub(super) fn payload_crc(payload: &[u8]) -> Option<u16> {
    // SAFETY: the processor has the features.
    (is_supported() && payload.len() <= MAX_WORDS * 8).then(|| unsafe {
        payload.try_into().map_or_else(|_| of_any_length(payload), |frame| of_frame(frame))
    })
}

/// False, and nothing done, if the processor cannot.
#[inline]
pub(super) fn frame_crcs<const OCTETS: usize>(records: &[[u8; OCTETS]], crcs: &mut [u16]) -> bool {
    #[target_feature(enable = "pclmulqdq,avx")]
    fn each<const OCTETS: usize>(records: &[[u8; OCTETS]], crcs: &mut [u16]) {
        for (record, crc) in records.iter().zip(crcs) {
            *crc = of_frame(frame_of(record));
        }
    }
    // SAFETY: the processor has the features.
    is_supported().then(|| unsafe { each(records, crcs) }).is_some()
}

/// As [`frame_crcs`], but also false for fewer than four records.
#[inline]
pub(super) fn frame_crcs_by_fours<const OCTETS: usize>(
    records: &[[u8; OCTETS]],
    crcs: &mut [u16],
) -> bool {
    #[target_feature(enable = "avx512bw,vpclmulqdq")]
    fn each<const OCTETS: usize>(records: &[[u8; OCTETS]], crcs: &mut [u16]) {
        for (records, crcs) in records.as_chunks().0.iter().zip(crcs.as_chunks_mut().0) {
            *crcs = of_four(records);
        }
        if !records.len().is_multiple_of(4)
            && let (Some(records), Some(crcs)) = (records.last_chunk(), crcs.last_chunk_mut())
        {
            *crcs = of_four(records);
        }
    }
    let is_usable = records.len() >= 4
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("vpclmulqdq");
    // SAFETY: the processor has the features.
    is_usable.then(|| unsafe { each(records, crcs) }).is_some()
}

/// As [`of_frame`], with a record in each 128-bit lane.
#[inline]
#[target_feature(enable = "avx512bw,vpclmulqdq")]
fn of_four<const OCTETS: usize>(records: &[[u8; OCTETS]; 4]) -> [u16; 4] {
    let in_lanes = |high, low| _mm512_broadcast_i32x4(_mm_set_epi64x(high, low));
    let words = |at: usize| {
        let pair =
            |lane: usize| load(frame_of(&records[lane])[at..].first_chunk().expect("a pair"));
        let low = _mm256_set_m128i(pair(1), pair(0));
        let high = _mm256_set_m128i(pair(3), pair(2));
        let octets = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
        _mm512_shuffle_epi8(octets, _mm512_broadcast_i32x4(reversal()))
    };
    let weigh_pair = |at, after: usize| {
        let (words, places) = (words(at), in_lanes(PLACES[after + 1], PLACES[after]));
        _mm512_xor_si512(
            _mm512_clmulepi64_epi128::<0>(words, places),
            _mm512_clmulepi64_epi128::<0x11>(words, places),
        )
    };
    let last = _mm512_clmulepi64_epi128::<0>(words(24), in_lanes(0, PLACES[0]));
    let sum = _mm512_xor_si512(_mm512_xor_si512(weigh_pair(0, 3), weigh_pair(16, 1)), last);

    let constants = in_lanes(GENERATOR, RECIPROCAL);
    let quotient = _mm512_xor_si512(sum, _mm512_clmulepi64_epi128::<0x01>(sum, constants));
    let rest = _mm512_xor_si512(sum, _mm512_clmulepi64_epi128::<0x11>(quotient, constants));
    // Word 3 of each lane is the top of its low half.
    let tops = _mm512_permutexvar_epi16(in_lanes(0, 0x001b_0013_000b_0003), rest);
    let crcs = _mm_cvtsi128_si64(_mm_srli_epi16::<6>(_mm512_castsi512_si128(tops)));
    std::array::from_fn(|lane| (crcs >> (16 * lane)) as u16)
}

#[inline]
#[target_feature(enable = "avx")]
fn load(pair: &[u8; 16]) -> __m128i {
    // SAFETY: the array is as long as the vector.
    unsafe { _mm_loadu_si128(pair.as_ptr().cast()) }
}

/// The shuffle that turns sixteen octets round.
#[inline]
#[target_feature(enable = "avx")]
fn reversal() -> __m128i {
    _mm_set_epi64x(0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f)
}

/// The 5 ms frame, unrolled and with its constants in place.
#[inline]
#[target_feature(enable = "pclmulqdq,avx")]
fn of_frame(frame: &[u8; FRAME_OCTETS]) -> u16 {
    let (pairs, last) = frame.as_chunks::<16>();
    let last = u64::from_be_bytes(last.try_into().unwrap_or_default());
    let sum = _mm_xor_si128(weigh_pair(&pairs[0], 3), weigh_pair(&pairs[1], 1));
    reduce(_mm_xor_si128(sum, weigh(last, 0)))
}

#[target_feature(enable = "pclmulqdq,avx")]
fn of_any_length(payload: &[u8]) -> u16 {
    let (head, words) = payload.as_rchunks::<8>();
    let head = head.iter().fold(0, |word, octet| word << 8 | u64::from(*octet));
    let mut sum = weigh(head, words.len());
    for (after, word) in words.iter().rev().enumerate() {
        sum = _mm_xor_si128(sum, weigh(u64::from_be_bytes(*word), after));
    }
    reduce(sum)
}

#[inline]
#[target_feature(enable = "pclmulqdq,avx")]
fn weigh(word: u64, after: usize) -> __m128i {
    _mm_clmulepi64_si128::<0>(_mm_set_epi64x(0, word as i64), _mm_set_epi64x(0, PLACES[after]))
}

#[inline]
#[target_feature(enable = "pclmulqdq,avx")]
fn weigh_pair(pair: &[u8; 16], after: usize) -> __m128i {
    let words = _mm_shuffle_epi8(load(pair), reversal());
    let places = _mm_set_epi64x(PLACES[after + 1], PLACES[after]);
    _mm_xor_si128(
        _mm_clmulepi64_si128::<0>(words, places),
        _mm_clmulepi64_si128::<0x11>(words, places),
    )
}

#[inline]
#[target_feature(enable = "pclmulqdq,avx")]
fn reduce(sum: __m128i) -> u16 {
    let constants = _mm_set_epi64x(GENERATOR, RECIPROCAL);
    let quotient = _mm_xor_si128(sum, _mm_clmulepi64_si128::<0x01>(sum, constants));
    let rest = _mm_xor_si128(sum, _mm_clmulepi64_si128::<0x11>(quotient, constants));
    (_mm_cvtsi128_si64(rest) as u64 >> SCALE) as u16
}
