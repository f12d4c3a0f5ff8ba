//! The processes of a run, each of which ends with its handle.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Lines};
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;

pub(crate) struct Process {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    log: PathBuf,
}

impl Process {
    /// Its standard error goes to `log`.
    pub(crate) fn start(command: &mut Command, log: PathBuf) -> Result<Self> {
        command.env_remove("RUST_LOG").stdout(Stdio::piped()).stderr(File::create(&log)?);
        let mut child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        Ok(Self { child, lines, log })
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// The next thing that it says.
    pub(crate) fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        let line = self.lines.next().with_context(|| format!("an end failed: {}", self.log()))?;
        Ok(serde_json::from_str(&line?)?)
    }

    pub(crate) fn await_log(&mut self, words: &str) -> Result<()> {
        let start = Instant::now();
        while !self.log().contains(words) {
            if self.child.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(60) {
                bail!("a server never logged {words:?}: {}", self.log());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Its resident memory, in MiB.
    pub(crate) fn memory(&self, counted: Memory) -> Result<f64> {
        let status =
            fs::read_to_string(Path::new("/proc").join(format!("{}/status", self.child.id())))?;
        let field = match counted {
            Memory::Resident => "VmRSS:",
            Memory::Anonymous => "RssAnon:",
        };
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kib = line.and_then(|line| line.split_whitespace().next()).context(field)?;
        Ok(kib.parse::<f64>()? / 1024.0)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Memory {
    Resident,
    /// Without what is mapped from files, which processes share and the system can take back.
    Anonymous,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A loopback address whose port is free for both TCP and UDP, and is not one of the last few
/// given out, whose servers may not have started yet.
pub(crate) fn free_address() -> Result<String> {
    static RECENT: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    recent.truncate(64);
    loop {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        if !recent.contains(&address.port()) && UdpSocket::bind(address).is_ok() {
            recent.insert(0, address.port());
            return Ok(address.to_string());
        }
    }
}
