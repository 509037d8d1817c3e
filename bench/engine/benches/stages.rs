//! The hot stages one by one, and the engine as a whole.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use nbgw_engine_bench::{Load, Order, Shape};
use nbgw_wire::interleave::{self, BLOCK_OCTETS, MAX_CHANNELS};
use nbgw_wire::mux::Entries;
use nbgw_wire::up;

fn wire(criterion: &mut Criterion) {
    for octets in [40, 160] {
        let payload = vec![0xa7; octets];
        criterion.bench_function(&format!("payload_crc/{octets}"), |b| {
            b.iter(|| up::payload_crc(black_box(&payload)))
        });
    }
    let (entries, mut crcs) = ([[0xa7; 52]; 28], [0; 28]);
    criterion.bench_function("frame_crcs/28", |b| {
        b.iter(|| up::frame_crcs(black_box(&entries), black_box(&mut crcs)))
    });
    let multiplex = [&[0x80, 1, 47, 0, 2][..], &[0; 47]].concat().repeat(28);
    criterion.bench_function("demultiplex/28", |b| {
        b.iter(|| Entries(black_box(&multiplex)).flatten().count())
    });

    let (mut block, mut frames) =
        ([7; MAX_CHANNELS * BLOCK_OCTETS], [0; MAX_CHANNELS * BLOCK_OCTETS]);
    criterion.bench_function("interleave/31x40", |b| {
        b.iter(|| interleave::interleave(black_box(&block), 5, 31, black_box(&mut frames)))
    });
    criterion.bench_function("deinterleave/31x40", |b| {
        b.iter(|| interleave::deinterleave(black_box(&frames), 5, 31, black_box(&mut block)))
    });
}

/// An iteration is one period of 5 ms.
fn engine(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    for (shape, calls) in
        [(Shape::Trunk, 24_000), (Shape::Nb, 12_000), (Shape::Relay, 2_000), (Shape::Csd, 12_000)]
    {
        for order in [Order::Fresh, Order::Shuffled] {
            let mut load = None;
            let frames_in_10_ms = Load::new(shape, 1, order).run(2).frames;
            group.throughput(Throughput::Elements(frames_in_10_ms * calls as u64 / 2));
            group.bench_function(format!("{shape:?}/{calls}/{order:?}").to_lowercase(), |b| {
                let load = load.get_or_insert_with(|| Load::new(shape, calls, order));
                b.iter_custom(|periods| load.run(periods as u32).spent);
            });
        }
    }
}

criterion::criterion_group!(stages, wire, engine);
criterion::criterion_main!(stages);
