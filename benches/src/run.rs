//! One run: two processes, and what they tell the one that started them.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mesh_node::identity::{Authority, Request};

use crate::{End, System, bare, embedded};

/// What an end may take beyond the time of its run, before it gives up.
const GRACE: Duration = Duration::from_secs(30);

/// The identities of both ends.
pub(crate) struct Stage(tempfile::TempDir);

/// A process of ours, which ends with this handle.
struct Process(Child, Lines<BufReader<ChildStdout>>);

impl Process {
    fn line(&mut self) -> Result<String> {
        Ok(self.1.next().context("one end of the benchmark failed")??)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Stage {
    pub(crate) fn new() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let ca = Authority::generate(&"com.example.bench".parse()?)?;
        for name in ["receiver", "sender"] {
            ca.issue(&Request::new(name.parse()?))?.write(folder.path().join(name))?;
        }
        Ok(Self(folder))
    }

    /// Events a second, as the receiver counted them.
    pub(crate) fn measure(&self, system: System, size: usize, time: Duration) -> Result<f64> {
        let start = |name: &str, more: &[&str]| -> Result<Process> {
            let mut child = Command::new(std::env::current_exe()?)
                .args(["--system", if system == System::Mesh { "mesh" } else { "quinn" }])
                .args(["--size", &size.to_string(), "--millis", &time.as_millis().to_string()])
                .arg("--identity")
                .arg(self.0.path().join(name))
                .args(more)
                .stdout(Stdio::piped())
                .spawn()?;
            let lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
            Ok(Process(child, lines))
        };
        let mut receiver = start("receiver", &[])?;
        let mut sender = start("sender", &["--to", &receiver.line()?])?;
        let (received, seconds): (u64, f64) = serde_json::from_str(&receiver.line()?)?;
        let sent: u64 = sender.line()?.parse()?;
        ensure!(received == sent, "{sent} events were sent and {received} received");
        Ok(received as f64 / seconds)
    }
}

/// A receiver prints its address, then its count and time. A sender prints its count.
pub(crate) fn end(end: End) -> Result<()> {
    let time = Duration::from_millis(end.millis);
    let work = async move {
        let identity = mesh_node::Identity::load(&end.identity)?;
        match end.to {
            Some(to) if end.system == System::Mesh => {
                embedded::send(identity, to, end.size, time).await
            }
            Some(to) => bare::send(identity, to, end.size, time).await,
            None if end.system == System::Mesh => embedded::receive(identity, end.size).await,
            None => bare::receive(identity, end.size).await,
        }
    };
    // In a task, not in `block_on`, whose thread every wake-up would have to cross to.
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(async { tokio::time::timeout(time + GRACE, tokio::spawn(work)).await?? })
}

pub(crate) fn print_received(count: u64, since: Instant) {
    println!("[{count}, {}]", since.elapsed().as_secs_f64());
}
