//! The file in which peers are remembered across restarts.
//!
//! The file's first line is `mesh-peers` and a format version. Each further line is a node's id and
//! its address. The file holds only hints, so a line that cannot be read is skipped.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_rt::fs::{Access, File};
use mesh_rt::{Durability, blocking, replace_file};
use mesh_wire::NodeId;
use tokio::time::sleep;

use crate::bootstrap::Bootstrap;
use crate::members::{Addresses, MAX_REMEMBERED};
use crate::tasks::Tasks;

const MARK: &str = "mesh-peers";
const VERSION: u32 = 1;
const MAX_FILE: u64 = 16 << 10;
const MAX_ADDRESS: usize = 260;
/// The shortest time between two writes.
const PAUSE: Duration = Duration::from_secs(1);

/// Dials the peers in the file, and keeps it up to date until the realm closes.
pub(super) async fn keep(bootstrap: Arc<Bootstrap>, tasks: Tasks, path: PathBuf) {
    let mut stored = match on_disk(&path, read).await {
        Ok(stored) => stored,
        Err(error) => {
            return tracing::warn!("peers are not remembered, since {path:?} is unusable: {error}");
        }
    };
    stored.remove(&bootstrap.local.id);
    // The stored peers are treated like peers that died: each is dialled now and then.
    bootstrap.members.remember(stored.clone());
    tasks.spawn(rejoin(bootstrap.clone(), stored.clone().into_iter().collect()));

    let (mut unseen, mut failing, mut changes) =
        (stored.clone(), false, bootstrap.changes.subscribe());
    loop {
        let peers = bootstrap.members.to_store(&mut unseen, is_plain);
        if !peers.is_empty() && peers != stored {
            let text =
                peers.iter().map(|(id, address)| format!("{id} {address}\n")).collect::<String>();
            match on_disk(&path, move |path| write(path, &text)).await {
                Ok(()) => (stored, failing) = (peers, false),
                Err(_) if failing => {}
                Err(error) => {
                    failing = true;
                    tracing::warn!("cannot remember peers in {path:?}: {error}");
                }
            }
        }
        let next = async {
            sleep(PAUSE).await;
            failing || changes.changed().await.is_ok()
        };
        if tasks.closing.run_until_cancelled(next).await != Some(true) {
            return;
        }
    }
}

/// Dials the stored peers a few at a time, until the node has a link.
async fn rejoin(bootstrap: Arc<Bootstrap>, peers: Vec<(NodeId, String)>) {
    // This pause lets seeds be dialled first. With two dials to one node, the second link would
    // replace the first.
    sleep(bootstrap.local.config.backoff_min * 5).await;
    for few in peers.chunks(8).take_while(|_| !bootstrap.router.has_links()) {
        join_all(few.iter().map(|(id, address)| bootstrap.dialer.direct(address, Some(*id)))).await;
    }
}

/// Whether an address is safe to store. A peer chooses its own, which must not spill into another
/// line of the file.
fn is_plain(address: &str) -> bool {
    (1..=MAX_ADDRESS).contains(&address.len())
        && address.bytes().all(|byte| byte.is_ascii_graphic())
}

async fn on_disk<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let path = path.to_owned();
    blocking(move || work(&path)).await
}

fn read(path: &Path) -> io::Result<Addresses> {
    let mut bytes = Vec::new();
    match File::open(path, Access::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        file => drop(file?.take(MAX_FILE).read_to_end(&mut bytes)?),
    }
    parse(&String::from_utf8_lossy(&bytes))
}

fn parse(text: &str) -> io::Result<Addresses> {
    let mut lines = text.lines().filter_map(|line| line.trim().split_once(' '));
    match lines
        .next()
        .filter(|(mark, _)| *mark == MARK)
        .and_then(|(_, version)| version.parse::<u32>().ok())
    {
        Some(VERSION) => {}
        Some(version) if version > VERSION => {
            return Err(io::Error::other(format!(
                "it has format {version}, from a newer release; remove it"
            )));
        }
        _ => return Ok(Addresses::new()),
    }
    let peers = lines.filter(|(_, address)| is_plain(address));
    Ok(peers
        .filter_map(|(id, address)| Some((id.parse().ok()?, address.into())))
        .take(MAX_REMEMBERED)
        .collect())
}

fn write(path: &Path, lines: &str) -> io::Result<()> {
    replace_file(path, format!("{MARK} {VERSION}\n{lines}").as_bytes(), Durability::Eventual)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::members::Members;

    fn id(n: u8) -> NodeId {
        NodeId::from_bytes([n; 32])
    }

    #[test]
    fn damage_is_passed_over_and_a_newer_format_is_refused() {
        let lines: String =
            (0..100).map(|n| format!("{} host{n}:1\r\nnonsense here\n", id(n))).collect();
        let peers = parse(&format!("mesh-peers 1\n{lines}")).unwrap();
        assert_eq!((peers.len(), &*peers[&id(3)]), (MAX_REMEMBERED, "host3:1"));
        assert!(parse(&format!("\0\0 \0\n{lines}")).unwrap().is_empty());
        assert!(parse("mesh-peers 2\n").unwrap_err().to_string().contains("newer release"));
    }

    #[test]
    fn the_choice_is_bounded_and_leaves_out_the_long_gone_and_the_unprintable() {
        let members = Members::new(tokio::sync::watch::Sender::new(()));
        members.insert(id(1), "a:1");
        members.insert(id(2), "b:1\nforged c:1");
        members.remember([(id(3), "died:1".into()), (id(4), "gone:1".into())].into());
        let mut unseen = Addresses::from([(id(4), "gone:1".into())]);
        let chosen = members.to_store(&mut unseen, is_plain);
        assert_eq!(chosen.into_keys().collect::<Vec<_>>(), [id(1), id(3)]);
        (10..200).for_each(|n| members.insert(id(n), "a:1"));
        members.set_overlay(&[id(199)], false);
        let chosen = members.to_store(&mut unseen, is_plain);
        assert!(chosen.len() == MAX_REMEMBERED && chosen.contains_key(&id(199)));
    }
}
