//! Micro-benchmarks of parsing, lookup, fan-out and snapshot updates: `cargo bench --features internals --bench core`.

use criterion::{Criterion, Throughput};
use ringfan::internals::workloads::{STEP, churn, lookup, relay};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut measure = |group: &str, case: &str, elements: u64, mut step: Box<dyn FnMut()>| {
        let mut group = criterion.benchmark_group(group);
        group.throughput(Throughput::Elements(elements)).bench_function(case, |bencher| bencher.iter(&mut step));
    };
    measure("parse", "one run", STEP, Box::new(relay(1, 1, 0)));
    measure("parse", "shuffled", STEP, Box::new(relay(1, 1000, 0)));
    measure("fan_out", "shared by 64", STEP * 64, Box::new(relay(64, 1, 64)));
    measure("fan_out", "copied to 10 of 100", STEP * 10, Box::new(relay(100, 1000, 10)));
    measure("lookup", "1000 channels", STEP, Box::new(lookup(1000, 0)));
    measure("lookup", "300000 channels", STEP, Box::new(lookup(300_000, 0)));
    measure("lookup", "10000 ranges", STEP, Box::new(lookup(0, 10_000)));
    measure("snapshot_update", "none held", STEP, Box::new(churn(0)));
    measure("snapshot_update", "300000 held", STEP, Box::new(churn(300_000)));
    criterion.final_summary();
}
