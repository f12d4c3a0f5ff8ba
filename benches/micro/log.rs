//! The log, on a real disk.

use criterion::{BenchmarkId, Criterion, Throughput};
use mesh_log::{Config, Limits, Log, NewRecord, Start};
use mesh_wire::{NodeId, Topic};

pub(crate) fn log(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("log");
    let open = || {
        let folder = tempfile::tempdir().unwrap();
        (Log::open(folder.path(), NodeId::from_bytes([7; 32]), Config::default()).unwrap(), folder)
    };
    let topics: Vec<_> = (0..1000).map(|n| Topic::new(&format!("meter.{n}")).unwrap()).collect();
    let append = |log: &Log, count: usize| {
        let record =
            |topic: &Topic| NewRecord::new(topic.clone(), &[7_u8; 128][..], mesh_log::now());
        log.append_batch(topics[..count].iter().map(record).collect()).unwrap().wait().unwrap()
    };

    let (log, _folder) = open();
    (0..1000).for_each(|_| drop(append(&log, 1000)));
    let mut turn = 0;
    group.bench_function("seek among 1 M", |bench| {
        bench.iter(|| {
            turn = (turn + 7919) % 1_000_000;
            let start = Start::Offset(turn as u64 / 1000);
            log.read_topic(&topics[turn % 1000], log.source(), start, Limits::new(1, 1)).unwrap()
        });
    });
    for count in [1, 256] {
        let (log, _folder) = open();
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(BenchmarkId::new("append and sync", count), |bench| {
            bench.iter(|| append(&log, count));
        });
    }
}
