//! The peers that are remembered across restarts.
//!
//! The file's first line is `mesh-peers` and a format version. Each further line is a node's id and
//! its address. It holds only hints, so what cannot be read is passed over.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mesh_wire::NodeId;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::dial;
use crate::links::{Book, Shared};
use crate::seeds::MAX_REMEMBERED;

const MARK: &str = "mesh-peers";
const VERSION: u32 = 1;
const MAX_FILE: u64 = 16 << 10;
const MAX_ADDRESS: usize = 260;
/// The shortest time between two writes.
const PAUSE: Duration = Duration::from_secs(1);

type Peers = BTreeMap<NodeId, String>;

/// Dials the peers in the file, and keeps it up to date until the realm closes.
pub(super) async fn keep(shared: Arc<Shared>, path: PathBuf) {
    let mut stored = match on_disk(&path, read).await {
        Ok(stored) => stored,
        Err(error) => {
            return tracing::warn!("peers are not remembered, since {path:?} is unusable: {error}");
        }
    };
    stored.remove(&shared.id);
    {
        // As with peers that died, one of them is tried now and then for as long as it is away.
        let book = &mut *shared.book.lock();
        let away = stored.clone().into_iter().filter(|(id, _)| !book.addresses.contains_key(id));
        book.remembered.extend(away);
        book.remembered.truncate(MAX_REMEMBERED);
    }
    shared.spawn(rejoin(shared.clone(), stored.clone().into_iter().collect()));

    let (mut unseen, mut failing, mut changes) =
        (stored.clone(), false, shared.changes.subscribe());
    loop {
        let peers = choose(&shared.book.lock(), &mut unseen);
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
        if shared.closing.run_until_cancelled(next).await != Some(true) {
            return;
        }
    }
}

/// Dials a few at a time, until the node has a link.
async fn rejoin(shared: Arc<Shared>, peers: Vec<(NodeId, String)>) {
    // Seeds go first. Two dials to one node would have the second link replace the first.
    sleep(shared.config.backoff_min * 5).await;
    for few in peers.chunks(8).take_while(|_| shared.book.lock().links.is_empty()) {
        join_all(few.iter().map(|(id, address)| dial::direct(&shared, address, Some(*id)))).await;
    }
}

/// The overlay's members first, so that nodes do not all remember the same few; then other members,
/// and those that died in this run. Those `unseen` since the start are let go.
fn choose(book: &Book, unseen: &mut Peers) -> Peers {
    unseen.retain(|id, _| !book.addresses.contains_key(id));
    let near = book.overlay.iter().filter_map(|id| book.addresses.get_key_value(id));
    let others = book.addresses.iter().filter(|(id, _)| !book.overlay.contains(id));
    let dead = book
        .remembered
        .iter()
        .filter(|(id, _)| !unseen.contains_key(id))
        .map(|(id, address)| (id, address));
    let all = near.chain(others).chain(dead).filter(|(_, address)| is_plain(address));
    all.take(MAX_REMEMBERED).map(|(id, address)| (*id, address.clone())).collect()
}

/// An address is a peer's own word, and must not spill into another line.
fn is_plain(address: &str) -> bool {
    (1..=MAX_ADDRESS).contains(&address.len())
        && address.bytes().all(|byte| byte.is_ascii_graphic())
}

async fn on_disk<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let path = path.to_owned();
    spawn_blocking(move || work(&path)).await?
}

fn read(path: &Path) -> io::Result<Peers> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        file => drop(file?.take(MAX_FILE).read_to_end(&mut bytes)?),
    }
    parse(&String::from_utf8_lossy(&bytes))
}

fn parse(text: &str) -> io::Result<Peers> {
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
        _ => return Ok(Peers::new()),
    }
    let peers = lines.filter(|(_, address)| is_plain(address));
    Ok(peers
        .filter_map(|(id, address)| Some((id.parse().ok()?, address.into())))
        .take(MAX_REMEMBERED)
        .collect())
}

fn write(path: &Path, lines: &str) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(format!("{MARK} {VERSION}\n{lines}").as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use super::*;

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
        let mut book = Book::default();
        book.addresses.extend([(id(1), "a:1".into()), (id(2), "b:1\nforged c:1".into())]);
        book.remembered.extend([(id(3), "died:1".into()), (id(4), "gone:1".into())]);
        let mut unseen = Peers::from([(id(4), "gone:1".into())]);
        assert_eq!(choose(&book, &mut unseen).into_keys().collect::<Vec<_>>(), [id(1), id(3)]);
        book.addresses.extend((10..200).map(|n| (id(n), "a:1".into())));
        book.overlay.insert(id(199));
        let chosen = choose(&book, &mut unseen);
        assert!(chosen.len() == MAX_REMEMBERED && chosen.contains_key(&id(199)));
    }
}
