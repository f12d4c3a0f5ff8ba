//! Measures how long four threads wait for one lock, and prints the histogram.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use mesh_telemetry::Histogram;

fn main() {
    let (lock, waits) = (Mutex::new(()), Histogram::default());
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..50 {
                    let start = Instant::now();
                    let _held = lock.lock();
                    waits.observe(start.elapsed());
                    thread::sleep(Duration::from_micros(200));
                }
            });
        }
    });

    let timings = waits.read();
    println!("{} waits took {:?} in all", timings.count(), timings.total());
    for (bound, count) in timings.at_most() {
        println!("{count:4} took at most {bound:?}");
    }
}
