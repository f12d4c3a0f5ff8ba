//! A deal between two nodes: a [`Deal`] and its items one way, a [`Taken`] back.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_event::internal::{Extras, Item, Stamp, Subject};
use mesh_link::Channel;
use mesh_wire::{Headers, NodeId, Realm, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::GroupKey;
use super::floors::Floors;
use crate::handle::Shared;
use crate::{Event, Gap, GapCause};

/// Opens the channel: a [`Deal`].
pub(crate) const DEAL: u8 = 28;
const ITEMS: u8 = 29;
const TAKEN: u8 = 30;

/// The most items in a deal, and the weight after which it takes no more.
pub(super) const MAX_ITEMS: usize = 1024;
pub(super) const MAX_BYTES: usize = 256 << 10;
/// How long either end waits for the other's next frame.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Deal {
    pub(super) key: GroupKey,
    /// Whether it is of what gateways bring in, and not of the dealer's own events.
    pub(super) brought: bool,
    /// Members remember them, in case the dealer's node restarts or another gateway takes over.
    pub(super) floors: Floors,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Taken {
    /// How many of the first items members took.
    pub(super) count: usize,
    /// For a deal of no items: the highest floors that the node has been told.
    pub(super) floors: Floors,
}

/// An item without its payload, which follows all the heads.
#[derive(Serialize, Deserialize)]
enum Head {
    Event {
        topic: Topic,
        /// If a gateway has brought it in.
        derived: Option<NodeId>,
        epoch: u64,
        sequence: u64,
        timestamp: u64,
        offset: Option<u64>,
        key: Option<Bytes>,
        stamp: Option<Stamp>,
        headers: Headers,
        size: usize,
    },
    Gap {
        cause: String,
        missed: Option<u64>,
    },
}

fn encode(items: &[Item]) -> Bytes {
    let head = |item: &Item| match item {
        Ok(event) => Head::Event {
            topic: event.wire().clone(),
            derived: Some(event.origin()).filter(NodeId::is_derived),
            epoch: event.subject.epoch,
            sequence: event.sequence,
            timestamp: event.timestamp,
            offset: event.offset,
            key: event.key().cloned(),
            stamp: event.stamp(),
            headers: event.headers.clone(),
            size: event.payload.len(),
        },
        Err(gap) => Head::Gap { cause: gap.cause.as_str().into(), missed: gap.missed },
    };
    let (heads, mut out) =
        (codec::encode(&items.iter().map(head).collect::<Vec<_>>()), BytesMut::new());
    out.put_u32_le(heads.len() as u32);
    out.put_slice(&heads);
    items.iter().flatten().for_each(|event| out.put_slice(&event.payload));
    out.freeze()
}

/// A node can deal only its own events, and a gateway those of derived origins.
fn decode(mut body: Bytes, realm: &Realm, origin: NodeId) -> Option<Vec<Item>> {
    let take = |body: &mut Bytes, len: usize| (len <= body.len()).then(|| body.split_to(len));
    let len = body.try_get_u32_le().ok()? as usize;
    let heads = codec::decode::<Vec<Head>>(&take(&mut body, len)?)
        .ok()
        .filter(|heads| heads.len() <= MAX_ITEMS)?;
    let item = |head| match head {
        Head::Event {
            topic,
            derived,
            epoch,
            sequence,
            timestamp,
            offset,
            key,
            stamp,
            headers,
            size,
        } => {
            let subject = Arc::new(Subject::new(
                realm,
                topic,
                derived.filter(NodeId::is_derived).unwrap_or(origin),
                epoch,
            ));
            let event = Event::new(subject, sequence, timestamp, headers, take(&mut body, size)?);
            Some(Ok(Event { offset, extra: Extras::default().of(sequence, key, stamp), ..event }))
        }
        Head::Gap { cause, missed } => {
            Some(Err(Gap { cause: GapCause::named(&cause), origin: Some(origin), missed }))
        }
    };
    heads.into_iter().map(item).collect()
}

impl Shared {
    /// Offers `items` to the members on `node`. `None` if it is not known what they took.
    pub(super) async fn deal(&self, node: NodeId, deal: Deal, items: &[Item]) -> Option<Taken> {
        if node == self.id {
            return Some(self.hand_to_members(node, &deal, items.to_vec()).await);
        }
        let Ok(Some(mut exchange)) = timeout(Duration::from_secs(2), self.exchange(node)).await
        else {
            // Nothing was sent, so no item is in doubt. But a question for the floor has no answer.
            return (!items.is_empty()).then(Taken::default);
        };
        let dealt = async {
            exchange.send(DEAL, codec::encode(&deal)).await?;
            exchange.send(ITEMS, encode(items)).await?;
            let (_, body) = exchange.recv(128 << 10).await.filter(|(kind, _)| *kind == TAKEN)?;
            codec::decode(&body).ok()
        };
        timeout(TIMEOUT, dealt).await.ok()?
    }

    /// Answers a channel that opened with `deal`. `None` if the dealer broke off, or broke the rules.
    pub(crate) async fn serve_deal(&self, channel: &mut Channel, deal: &[u8]) -> Option<()> {
        let (deal, origin) = (codec::decode::<Deal>(deal).ok()?, channel.remote.claims().id());
        // The heads' topics are not part of an event's weight.
        let limit = self.max_message_size + MAX_BYTES + 512 * MAX_ITEMS;
        let (ITEMS, body) = timeout(TIMEOUT, channel.receiver.recv(limit)).await.ok()?.ok()? else {
            return None;
        };
        let mut items = decode(body, &self.local.realm, origin)?;
        let fits = |event: &Event| {
            deal.key.pattern.matches(event.wire()) && event.origin().is_derived() == deal.brought
        };
        if !items.iter().flatten().all(fits)
            || deal.brought && !channel.remote.claims().is_gateway()
        {
            return None;
        }
        self.local
            .clock
            .observe(items.iter().flatten().map(|event| event.timestamp).max().unwrap_or(0));
        // What the dealer may not publish counts as taken, so that it is not dealt for ever.
        let GroupKey { pattern, tenant, .. } = &deal.key;
        let takes_gaps =
            self.access.may_report_loss(channel.remote.claims(), tenant.as_ref(), pattern);
        let allowed = |item: &Item| {
            item.as_ref().map_or(takes_gaps, |event| {
                self.access.peer_may(
                    channel.remote.claims(),
                    mesh_auth::Action::Publish,
                    event.wire(),
                )
            })
        };
        let refused = items.iter().take_while(|item| !allowed(item)).count();
        self.access.denials.fetch_add(refused as u64, std::sync::atomic::Ordering::Relaxed);
        for event in items[..refused].iter().flatten() {
            let (dealer, action) = (channel.remote.claims(), mesh_auth::Action::Publish);
            self.access.recent.note_peer(dealer, action, event.wire().as_str());
        }
        items = items.into_iter().skip(refused).take_while(allowed).collect();
        let mut taken = self.hand_to_members(origin, &deal, items).await;
        taken.count += refused;
        channel.sender.send(TAKEN, codec::encode(&taken)).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_tenants_node_cannot_deal_a_gap_to_a_group_that_its_events_never_reach() {
        let realm = crate::testing::Realm::new();
        let host = realm.node("host", None, |_| ()).await;
        let rogue = realm.node("rogue@t1", Some(&host), |_| ()).await;
        for (pattern, cause) in [("t2.x", GapCause::Partition), ("t1.x", GapCause::Link)] {
            let mut events = host.subscribe(pattern).group("g").await.unwrap();
            let local = host.shared().groups.local.lock().keys().cloned().collect::<Vec<_>>();
            let key = local.into_iter().find(|key| key.pattern == *pattern).unwrap();
            let deal = Deal { key, brought: false, floors: Floors::new() };
            let dealing = async {
                let gap = [Err(Gap::new(cause))];
                while rogue.shared().deal(host.id(), deal.clone(), &gap).await.unwrap().count == 0 {
                }
                host.publish(pattern, "own").await.unwrap();
            };
            let (first, ()) = tokio::join!(events.recv(), dealing);
            assert_eq!(first.unwrap().is_err(), pattern == "t1.x");
        }
    }

    #[test]
    fn items_keep_their_bytes_and_a_short_frame_is_refused() {
        let (realm, origin): (Realm, _) = ("r".parse().unwrap(), NodeId::from_bytes([7; 32]));
        let subject = Subject::new(&realm, "t".parse().unwrap(), origin, 2);
        let event = Event {
            offset: Some(5),
            ..Event::new(Arc::new(subject), 3, 4, Headers::new(), "x".into())
        };
        let bytes = encode(&[Ok(event), Err(Gap::new(GapCause::Link))]);
        let heads =
            [&[2, 0, 1, b't', 0, 2, 3, 4, 1, 5, 0, 0, 0, 1, 1, 4][..], b"link", &[0]].concat();
        assert_eq!(bytes, [&[21, 0, 0, 0][..], &heads, b"x"].concat());
        assert_eq!(encode(&decode(bytes.clone(), &realm, origin).unwrap()), bytes);
        assert!((0..bytes.len()).all(|len| decode(bytes.slice(..len), &realm, origin).is_none()));
    }
}
