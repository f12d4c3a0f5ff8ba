//! Two Zenoh peers at their quickest: a declared publisher, one exact key, a subscriber's callback,
//! blocking instead of dropping, and no batching where the delay is what counts.

use std::time::Duration;

use anyhow::{Result, anyhow};
use mesh_drill::{ECHO, Job, Role, TOPIC, Tally, finish, say};
use serde_json::json;
use zenoh::bytes::ZBytes;
use zenoh::qos::CongestionControl;
use zenoh::{Config, Wait};

/// Declarations are not confirmed, so they are given time to arrive.
const SETTLE: Duration = Duration::from_millis(500);

fn failed(error: zenoh::Error) -> anyhow::Error {
    anyhow!("zenoh: {error}")
}

fn config(job: &Job, transport: &str) -> Result<Config> {
    let file = |name| job.identity.join(name);
    let bind = if transport == "quic" { "#bind=127.0.0.1:0" } else { "" };
    let listen: Vec<_> = job.listen.iter().map(|at| format!("{transport}/{at}")).collect();
    let connect: Vec<_> = job.to.iter().map(|to| format!("{transport}/{to}{bind}")).collect();
    let config = json!({
        "mode": "peer",
        "listen": { "endpoints": if connect.is_empty() { listen } else { Vec::new() } },
        "connect": { "endpoints": connect },
        "scouting": { "multicast": { "enabled": false }, "gossip": { "enabled": false } },
        "transport": { "link": { "tls": {
            "enable_mtls": true,
            "root_ca_certificate": file("ca.pem"),
            "listen_certificate": file("cert.pem"),
            "listen_private_key": file("key.pem"),
            "connect_certificate": file("cert.pem"),
            "connect_private_key": file("key.pem"),
        } } },
    });
    Config::from_json5(&config.to_string()).map_err(failed)
}

pub(crate) async fn run(job: Job, transport: String) -> Result<()> {
    let session = zenoh::open(config(&job, &transport)?).await.map_err(failed)?;
    let (there, back) = (TOPIC.replace('.', "/"), ECHO.replace('.', "/"));
    let publisher = session
        .declare_publisher(if job.role == Role::Echo { back.clone() } else { there.clone() })
        .congestion_control(CongestionControl::Block)
        .express(job.role != Role::Flood)
        .await
        .map_err(failed)?;
    match job.role {
        Role::Receive => {
            let (mut tally, time) = (Tally::default(), job.time);
            let subscriber = session.declare_subscriber(there).callback_mut(move |sample| {
                // Between two repeats of the last marker there was no run.
                let outcome = tally.take(&sample.payload().to_bytes());
                outcome
                    .filter(|it| it.seconds > time.as_secs_f64() / 2.0)
                    .into_iter()
                    .for_each(say);
            });
            let _subscriber = subscriber.await.map_err(failed)?;
            say(true);
            std::future::pending().await
        }
        Role::Echo => {
            let subscriber = session.declare_subscriber(there).callback(move |sample| {
                let _ = publisher.put(sample.payload().clone()).wait();
            });
            let _subscriber = subscriber.await.map_err(failed)?;
            say(true);
            std::future::pending().await
        }
        Role::Ping => {
            let echoes = session.declare_subscriber(back).await.map_err(failed)?;
            tokio::time::sleep(SETTLE).await;
            say(true);
            let trip = |payload| {
                let echo = publisher.put(payload).wait().and_then(|()| echoes.recv());
                std::future::ready(echo.map(drop).map_err(failed))
            };
            finish(mesh_drill::ping(&job, trip).await?).await
        }
        _ => {
            tokio::time::sleep(SETTLE).await;
            say(true);
            let put =
                |payload: ZBytes| std::future::ready(publisher.put(payload).wait().map_err(failed));
            let outcome = mesh_drill::send(&job, ZBytes::from, put).await?;
            // Over TLS the end of a flood is lost now and then. With the marker, that shows as a loss.
            for _ in 0..200 {
                tokio::time::sleep(Duration::from_millis(1)).await;
                put(ZBytes::from("{}")).await?;
            }
            finish(outcome).await
        }
    }
}
