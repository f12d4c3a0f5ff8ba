//! Real threads, locks, timers and sockets on simulated machines.

#![cfg(all(target_os = "linux", target_env = "gnu"))]
#![allow(clippy::unwrap_used)]

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use mesh_rt::fs::{self, Access, File};
use mesh_rt::net::{TcpListener, TcpStream};
use mesh_sim_os::{DISK, Machine, Process, block, heal, now, run, sleep, trace};
use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const MINUTE: Duration = Duration::from_secs(60);

/// Has four threads contend for a lock that each holds while it uses the disk. Returns the order in
/// which they got it, random numbers from each source, and the hash of the run.
fn contend() -> (Vec<u8>, [u64; 3], u64) {
    let work = || {
        let order = Arc::new(Mutex::new(Vec::new()));
        let threads = [0, 1, 2, 3].map(|number| {
            let order = order.clone();
            std::thread::spawn(move || {
                for _ in 0..50 {
                    let mut order = order.lock();
                    mesh_rt::sync_folder(Path::new(DISK)).unwrap();
                    order.push(number);
                    drop(order);
                    fs::read(&Path::new(DISK).join("none")).unwrap_err();
                }
            })
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        let ring = ring::rand::generate(&ring::rand::SystemRandom::new()).unwrap().expose();
        let hash = std::hash::BuildHasher::hash_one(&mesh_rt::RandomState::default(), 1);
        (order.lock().clone(), [rand::random(), u64::from_le_bytes(ring), hash])
    };
    let (order, numbers) = Machine::new("a").start().call(MINUTE, mesh_rt::blocking(work)).unwrap();
    (order, numbers, trace().hash)
}

#[test]
fn the_seed_alone_decides_the_order_of_threads_and_all_random_numbers() {
    // parking_lot reads the clock when it grows its table, which is shared by the whole process.
    run(0, contend);
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed, contend));
    assert_eq!((&first.0, first.1), (&again.0, again.1));
    assert_ne!(first.0, other.0);
    assert!(first.1.iter().zip(other.1).all(|(first, other)| *first != other));
    assert_ne!(first.2, other.2);
}

#[test]
fn each_machine_has_clocks_of_its_own() {
    run(1, || {
        let machine = Machine::new("fast");
        machine.set_clock_drift(250_000);
        machine.set_clock_error(-100.0);
        let waits = mesh_rt::blocking(|| {
            let start = Instant::now();
            assert!(Condvar::new().wait_for(&mut Mutex::new(()).lock(), 5 * MINUTE).timed_out());
            std::thread::park_timeout(5 * MINUTE);
            (start.elapsed().as_secs(), SystemTime::now())
        });
        let (waited, wall) = machine.start().call(60 * MINUTE, waits).unwrap();
        assert_eq!((waited, now().as_secs()), (600, 480));
        assert_eq!(wall.duration_since(SystemTime::now()).unwrap().as_secs_f64().round(), 20.0);
    });
}

#[test]
fn a_timer_is_not_early_on_a_machine_whose_clock_is_behind() {
    run(1, || {
        let machine = Machine::new("slow");
        machine.set_clock_drift(-500_000);
        sleep(MINUTE);
        machine.start().call(MINUTE, async { tokio::time::sleep(Duration::from_secs(1)).await });
        assert_eq!(now().as_secs(), 62);
    });
}

#[test]
fn a_paused_process_goes_on_later_and_a_killed_one_drops_nothing() {
    run(1, || {
        let (machine, ticks) = (Machine::new("a"), Arc::new(Mutex::new(0)));
        let counter = ticks.clone();
        machine.start().spawn(async move {
            loop {
                *counter.lock() += 1;
                tokio::time::sleep(Duration::from_secs(7)).await;
            }
        });
        let mut counts = Vec::new();
        for step in [Machine::resume, Machine::pause, Machine::resume, Machine::kill] {
            step(machine);
            sleep(MINUTE);
            counts.push(*ticks.lock());
        }
        assert_eq!((counts, Arc::strong_count(&ticks)), (vec![9, 9, 18, 18], 2));
    });
}

#[test]
fn the_power_can_fail_between_a_write_and_its_sync() {
    let left = |seed| {
        run(seed, || {
            let machine = Machine::new("a");
            let write = mesh_rt::blocking(move || {
                let file = File::open(&Path::new(DISK).join("a"), Access::Create).unwrap();
                mesh_rt::sync_folder(Path::new(DISK)).unwrap();
                machine.cut_power_at_change(Some(1));
                file.write_all_at(b"x", 0).unwrap();
                file.sync().unwrap();
            });
            assert_eq!((machine.start().call(MINUTE, write), machine.is_running()), (None, false));
            machine.disk().state().contents.files().any(|file| file == ("a", b"x"))
        })
    };
    let kept = (0..20).filter(|seed| left(*seed)).count();
    assert!((1..20).contains(&kept), "{kept}");
}

/// Starts a server that sends back what it is sent.
fn echo(machine: Machine) {
    machine.start().spawn(async move {
        let port = TcpListener::bind(SocketAddr::new(machine.ip(), 7)).await.unwrap();
        let (mut from, mut to) = tokio::io::split(port.accept().await.unwrap());
        _ = tokio::io::copy(&mut from, &mut to).await;
    });
}

fn connect(client: &Process, server: Machine) -> std::io::Result<TcpStream> {
    client
        .call(MINUTE, async move { TcpStream::connect(&server.ip().to_string(), 7).await })
        .unwrap()
}

#[test]
fn tcp_delivers_all_in_order_across_a_partition_in_one_direction() {
    run(1, || {
        let (server, machine) = (Machine::new("server"), Machine::new("client"));
        let client = machine.start();
        assert_eq!(connect(&client, server).unwrap_err().kind(), ErrorKind::ConnectionRefused);
        echo(server);
        let (mut from, mut to) = tokio::io::split(connect(&client, server).unwrap());
        block(server, machine);
        let sent: Vec<u8> = (0..500_000).map(|_| rand::random()).collect();
        let (sending, done) = (sent.clone(), Arc::new(Mutex::new(false)));
        let written = done.clone();
        client.spawn(async move {
            to.write_all(&sending).await.unwrap();
            *written.lock() = true;
        });
        sleep(MINUTE);
        assert!(!*done.lock());
        heal();
        let back = client.call(MINUTE, async move {
            let mut back = vec![0; 500_000];
            from.read_exact(&mut back).await.map(|_| back).unwrap()
        });
        assert!(back == Some(sent));
    });
}

#[test]
fn a_killed_server_closes_its_connections_and_one_without_power_is_silent() {
    for (stop, closes) in [(Machine::kill as fn(Machine), true), (Machine::cut_power, false)] {
        run(1, move || {
            let (server, client) = (Machine::new("server"), Machine::new("client").start());
            echo(server);
            let mut stream = connect(&client, server).unwrap();
            stop(server);
            let read = client.call(MINUTE, async move { stream.read(&mut [0]).await.unwrap() });
            assert_eq!(read, closes.then_some(0));
        });
    }
}
