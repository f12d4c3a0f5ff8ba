//! Runs the commands of `mesh serve` and `mesh queue work`, and kills all processes of one that is
//! cut short.

use std::process::Stdio;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

/// The largest reply that any node takes.
const MAX_OUTPUT: u64 = 64 << 20;

/// Runs `command` with `payload` on its standard input. What it writes to standard error stays on this
/// machine. Dropping the future kills the command and all that it started.
pub(super) async fn output_of(mut command: Command, payload: Bytes) -> Result<Vec<u8>> {
    #[cfg(unix)]
    command.process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    let mut tree = ProcessTree(command.spawn()?);
    let (input, output, mut reply) = (tree.0.stdin.take(), tree.0.stdout.take(), Vec::new());
    let writing = async {
        if let Some(mut input) = input {
            // A command need not read its input.
            let _ = input.write_all(&payload).await;
        }
        anyhow::Ok(())
    };
    let reading = async {
        if let Some(output) = output {
            let size = output.take(MAX_OUTPUT + 1).read_to_end(&mut reply).await?;
            ensure!(size as u64 <= MAX_OUTPUT, "the output is over 64 MiB");
        }
        Ok(())
    };
    tokio::try_join!(writing, reading)?;
    let status = tree.0.wait().await?;
    ensure!(status.success(), "the command ended with {status}");
    Ok(reply)
}

/// Runs `work`, and drops it on SIGHUP or SIGQUIT.
///
/// Commands have process groups of their own, so a terminal's signals do not reach them. If such a
/// signal simply ended this process, they would run on.
pub(super) async fn unless_hung_up(work: impl Future<Output = Result<()>>) -> Result<()> {
    #[cfg(unix)]
    let hangup = unix::hangup()?;
    #[cfg(not(unix))]
    let hangup = std::future::pending::<&str>();
    tokio::select! {
        outcome = Box::pin(work) => outcome,
        signal = hangup => bail!("stopped by {signal}"),
    }
}

/// A command that leads a process group. Unless it has been waited for, dropping this kills it and its
/// descendants.
struct ProcessTree(Child);

impl Drop for ProcessTree {
    fn drop(&mut self) {
        // The child has an id only until it has been waited for, and until then no other process
        // can reuse that id.
        let Some(id) = self.0.id() else { return };
        #[cfg(unix)]
        unix::kill_tree(id.cast_signed());
        #[cfg(windows)]
        let _ = std::process::Command::new("taskkill")
            .args(["/F", "/T", "/PID", &id.to_string()])
            .output();
    }
}

#[cfg(unix)]
mod unix {
    use std::collections::BTreeSet;
    use std::fs;
    use std::io::{self, IsTerminal};

    use futures_util::future::OptionFuture;
    use rustix::process::{Pid, Signal, kill_process, kill_process_group};
    use tokio::signal::unix::{SignalKind, signal};

    /// Kills the process group of `leader`. Where `/proc` lists the processes, it also kills the
    /// descendants that have left the group, as those of `timeout` and `setsid` do.
    pub(super) fn kill_tree(leader: i32) {
        let Some(group) = Pid::from_raw(leader) else { return };
        // Errors are ignored: a signal fails only if its target has gone or belongs to another
        // user. The group is stopped first, so that it starts nothing new while the processes are
        // listed.
        let _ = kill_process_group(group, Signal::STOP);
        for descendant in descendants(leader).into_iter().filter_map(Pid::from_raw) {
            let _ = kill_process_group(descendant, Signal::KILL);
            let _ = kill_process(descendant, Signal::KILL);
        }
        let _ = kill_process_group(group, Signal::KILL);
    }

    /// Finds `root`, and transitively every process whose parent or group leader has been found.
    fn descendants(root: i32) -> BTreeSet<i32> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut others: Vec<_> = entries
            .filter_map(|entry| lineage(entry.file_name().to_str()?.parse().ok()?))
            .collect();
        let mut found = BTreeSet::from([root]);
        while let Some(next) = others
            .iter()
            .position(|[_, parent, group]| found.contains(parent) || found.contains(group))
        {
            found.insert(others.swap_remove(next)[0]);
        }
        found
    }

    /// A process's own id, its parent's and its group's.
    fn lineage(id: i32) -> Option<[i32; 3]> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        // The program's name comes first, in brackets, and may hold any bytes. Then comes the state.
        let stat = String::from_utf8_lossy(&stat);
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(1);
        Some([id, fields.next()?.parse().ok()?, fields.next()?.parse().ok()?])
    }

    /// Catches SIGQUIT, and SIGHUP unless that is ignored. The future gives the name of the first to come.
    pub(super) fn hangup() -> io::Result<impl Future<Output = &'static str>> {
        let mut quit = signal(SignalKind::quit())?;
        let mut hangup = (!ignores_hangup()).then(|| signal(SignalKind::hangup())).transpose()?;
        Ok(async move {
            tokio::select! {
                Some(_) = OptionFuture::from(hangup.as_mut().map(|hangup| hangup.recv())) => "SIGHUP",
                _ = quit.recv() => "SIGQUIT",
            }
        })
    }

    /// Whether SIGHUP is ignored, as it is under `nohup`. Without `/proc`, this guesses from
    /// whether standard error is a terminal, since `nohup` redirects it.
    fn ignores_hangup() -> bool {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        match mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()) {
            // SIGHUP is signal 1, which has the lowest bit.
            Some(ignored) => ignored & 1 != 0,
            None => !io::stderr().is_terminal(),
        }
    }
}
