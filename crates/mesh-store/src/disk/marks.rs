//! What this crate keeps in the tags of a log's marks. A tag is a format number followed by a message.

use bytes::Bytes;
use mesh_log::{Log, Source};
use mesh_realm::Error;
use mesh_wire::{NodeId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;

/// The tag in a node's own log, which remembers its replicas across restarts. It may be followed by the
/// sequence through which the log was [verified](super::run::Run::verified_through).
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chosen {
    /// The most replicas that any event has asked for, this node included.
    pub(crate) wanted: u8,
    pub(crate) replicas: Vec<NodeId>,
}

/// The tag in a log of copies. In a replica, `more` is whether the origin accepts gateways. In a gateway's
/// log, it is the gateway's note.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Copied<T> {
    /// The last sequence that the origin had lost for each of the [causes](super::reader::LOSSES).
    pub(crate) lost: [u64; 2],
    pub(crate) more: T,
}

pub(crate) fn tag(content: &impl Serialize) -> Bytes {
    codec::encode(&(FORMAT, content))
}

pub(crate) fn read<T: DeserializeOwned>(log: &Log, source: Source) -> Option<T> {
    codec::decode(log.mark(source)?.tag.strip_prefix(&[FORMAT])?).ok()
}

/// Refuses a log with a mark that this release would misread, and then overwrite.
pub(crate) fn checked(log: Log) -> Result<Log, Error> {
    let format = |info: &mesh_log::SourceInfo| log.mark(info.source)?.tag.first().copied();
    match log.sources().iter().filter_map(format).max() {
        Some(newest) if newest > FORMAT => Err(Error::Config(format!(
            "a log's marks have format {newest}, from a newer release; run that release"
        ))),
        _ => Ok(log),
    }
}

#[cfg(test)]
mod tests {
    use mesh_log::Mark;

    use super::*;
    use crate::disk::append::store_copies;

    #[tokio::test]
    async fn tags_keep_their_bytes_and_a_newer_one_is_refused() {
        let id = NodeId::from_bytes([7; 32]);
        assert_eq!(
            tag(&Chosen { wanted: 2, replicas: vec![id] }),
            [&[1, 2, 1][..], &[7; 32]].concat()
        );
        assert_eq!(tag(&Copied { lost: [3, 4], more: true }), [1, 3, 4, 1][..]);
        assert_eq!(tag(&Copied { lost: [3, 4], more: Bytes::from("n") }), [1, 3, 4, 1, b'n'][..]);

        let (dir, source) = (tempfile::tempdir().unwrap(), Source { origin: id, epoch: 5 });
        let log = Log::open(dir.path(), id, Default::default()).unwrap();
        for (format, lost) in [(1, Some([3, 4])), (2, None)] {
            let mark = Mark::new(source, vec![format, 3, 4, 1], 0);
            store_copies(&log, &[], Some(mark)).await.unwrap();
            assert_eq!(read::<Copied<()>>(&log, source).map(|copied| copied.lost), lost);
            let refusal = checked(log.clone()).err().map(|error| error.to_string());
            assert_eq!(refusal.is_some_and(|text| text.contains("newer release")), lost.is_none());
        }
    }
}
