//! A deal between two nodes: a [`Deal`] and its items one way, a [`Taken`] back.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_event::delivery::{EventSubject, Item, LogKey, MetadataCache, Stamp};
use mesh_link::Channel;
use mesh_wire::{Headers, NodeId, Realm, Topic, codec};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::Groups;
use crate::backup::could_take;
use crate::dealer::Supply;
use crate::progress::{Floors, Span};
use crate::{GroupKey, is_log_of};
use mesh_event::{Event, Gap, GapCause};

/// Opens the channel: a [`Deal`].
pub(crate) const DEAL: u8 = 28;
const ITEMS: u8 = 29;
const TAKEN: u8 = 30;

/// The most items in a deal, and the weight after which it takes no more.
pub(crate) const MAX_ITEMS: usize = 1024;
pub(crate) const MAX_BYTES: usize = 256 << 10;
/// How long either end waits for the other's next frame.
const TIMEOUT: Duration = Duration::from_secs(30);

/// An item on its way to a member.
#[derive(Clone)]
pub(crate) struct Dealt {
    pub(crate) item: Item,
    /// For a stored event: itself, and the sequences just before it that the group does not want.
    pub(crate) span: Option<Span>,
}

impl Dealt {
    pub(crate) fn weight(&self) -> usize {
        self.item.as_ref().map_or(0, Event::weight)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Deal {
    key: GroupKey,
    /// Whether it is of what gateways bring in, and not of the dealer's own events.
    brought: bool,
    /// Members' nodes remember them, for the next dealer.
    floors: Floors,
    /// The origin of the events, if the dealer has taken over from it. Protocol 1.0 ends before this.
    orphan_of: Option<NodeId>,
    /// For each item, the length of its span, or 0.
    spans: Vec<u64>,
}

impl Deal {
    pub(crate) fn new(key: GroupKey, supply: Supply, floors: Floors, items: &[Dealt]) -> Self {
        let orphan_of = match supply {
            Supply::Orphan(origin) => Some(origin),
            Supply::Own | Supply::Brought => None,
        };
        let spans = items.iter().map(|it| it.span.map_or(0, |span| span.through - span.after));
        Self { key, brought: supply == Supply::Brought, floors, orphan_of, spans: spans.collect() }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes).ok().or_else(|| {
            let (key, brought, floors) = codec::decode(bytes).ok()?;
            Some(Self { key, brought, floors, orphan_of: None, spans: Vec::new() })
        })
    }

    /// Gives each of its `items` its span.
    fn with_spans(&self, items: Vec<Item>) -> Vec<Dealt> {
        let lengths = self.spans.iter().copied().chain(std::iter::repeat(0));
        let dealt = |(item, length): (Item, u64)| {
            let span = item.as_ref().ok().filter(|_| length > 0).map(|event| Span {
                log: event.log(),
                after: event.sequence.saturating_sub(length),
                through: event.sequence,
            });
            Dealt { item, span }
        };
        items.into_iter().zip(lengths).map(dealt).collect()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Taken {
    /// How many of the first items members took.
    pub(crate) count: usize,
    /// For a deal of no items: the highest floors that the node knows.
    pub(crate) floors: Floors,
    /// How many of the next items went to a member that has not said whether it had them. Protocol
    /// 1.0 ends before this.
    pub(crate) in_doubt: usize,
}

impl Taken {
    fn decode(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes).ok().or_else(|| {
            let (count, floors) = codec::decode(bytes).ok()?;
            Some(Self { count, floors, in_doubt: 0 })
        })
    }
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

fn encode<'a>(items: impl Iterator<Item = &'a Item> + Clone) -> Bytes {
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
        (codec::encode(&items.clone().map(head).collect::<Vec<_>>()), BytesMut::new());
    out.put_u32_le(heads.len() as u32);
    out.put_slice(&heads);
    items.flatten().for_each(|event| out.put_slice(&event.payload));
    out.freeze()
}

/// The events are those of `origin`, unless they name a derived one.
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
            let subject = Arc::new(EventSubject::new(
                realm,
                topic,
                derived.filter(NodeId::is_derived).unwrap_or(origin),
                epoch,
            ));
            let event = Event::new(subject, sequence, timestamp, headers, take(&mut body, size)?);
            Some(Ok(event.with_stored_parts(offset, key, stamp, &mut MetadataCache::default())))
        }
        Head::Gap { cause, missed } => {
            Some(Err(Gap::from_parts(GapCause::from_name(&cause), Some(origin), missed)))
        }
    };
    heads.into_iter().map(item).collect()
}

impl Groups {
    /// Offers `items` to the members on `node`. `None` if it is not known what they took.
    pub(crate) async fn deal(&self, node: NodeId, deal: Deal, items: &[Dealt]) -> Option<Taken> {
        if node == self.id {
            return Some(self.hand_to_members(&deal, |_| true, items.to_vec()).await);
        }
        let Ok(Some(mut exchange)) =
            timeout(Duration::from_secs(2), self.context.exchange(node)).await
        else {
            // Nothing was sent, so no item is in doubt. But a question for the floor has no answer.
            return (!items.is_empty()).then(Taken::default);
        };
        let dealt = async {
            exchange.send(DEAL, codec::encode(&deal)).await?;
            exchange.send(ITEMS, encode(items.iter().map(|dealt| &dealt.item))).await?;
            let (_, body) = exchange.recv(128 << 10).await.filter(|(kind, _)| *kind == TAKEN)?;
            Taken::decode(&body)
        };
        timeout(TIMEOUT, dealt).await.ok()?
    }

    /// Answers a channel that opened with `deal`. `None` if the dealer broke off, or broke the rules.
    pub(crate) async fn serve_deal(&self, channel: &mut Channel, deal: &[u8]) -> Option<()> {
        let (deal, dealer) = (Deal::decode(deal)?, channel.remote.claims());
        let origin = deal.orphan_of.unwrap_or(dealer.id());
        // The heads' topics are not part of an event's weight.
        let limit = self.context.max_message_size() + MAX_BYTES + 512 * MAX_ITEMS;
        let (ITEMS, body) = timeout(TIMEOUT, channel.receiver.recv(limit)).await.ok()?.ok()? else {
            return None;
        };
        let items = decode(body, self.context.realm(), origin)?;
        let fits = |event: &Event| {
            deal.key.pattern.matches(event.wire()) && event.origin().is_derived() == deal.brought
        };
        if !items.iter().flatten().all(fits) || deal.brought && !dealer.is_gateway() {
            return None;
        }
        // An orphan's events are believed as they would be from a holder of its log.
        let may_hold = |event: &Event| {
            event.offset.is_some()
                && self.access.peer_may(dealer, mesh_auth::Action::Subscribe, event.wire())
        };
        let may_take_over = || {
            could_take(self, dealer, &deal.key)
                && self.access.may_hold_log(dealer, &origin)
                && items.iter().flatten().all(may_hold)
        };
        // Nothing is taken, so the dealer keeps it all, for when it has the right.
        if self.access.is_over_quota(&dealer.id()) || deal.orphan_of.is_some() && !may_take_over() {
            return channel.sender.send(TAKEN, codec::encode(&Taken::default())).await.ok();
        }
        self.clock.observe(items.iter().flatten().map(|event| event.timestamp).max().unwrap_or(0));
        // What the dealer may not publish counts as taken, so that it is not dealt for ever.
        let GroupKey { pattern, tenant, .. } = &deal.key;
        let takes_gaps = self.access.may_report_loss(dealer, tenant.as_ref(), pattern);
        let allowed = |dealt: &Dealt| {
            let accepts = |event: &Event| self.access.accepts_stored(dealer, &origin, event.wire());
            dealt.item.as_ref().map_or(takes_gaps, accepts)
        };
        let items = deal.with_spans(items);
        let refused = items.iter().take_while(|dealt| !allowed(dealt)).count();
        // The quota may have been lowered since it was last asked.
        let refused = if self.access.is_over_quota(&dealer.id()) { 0 } else { refused };
        self.access.count_denials(refused as u64);
        for event in items[..refused].iter().flat_map(|dealt| &dealt.item) {
            self.access.record_peer_denial(
                dealer,
                mesh_auth::Action::Publish,
                event.wire().as_str(),
            );
        }
        let items = items.into_iter().skip(refused).take_while(allowed).collect();
        let is_its_log = |log| deal.brought || is_log_of(log, &origin);
        let mut taken = self.hand_to_members(&deal, is_its_log, items).await;
        taken.count += refused;
        channel.sender.send(TAKEN, codec::encode(&taken)).await.ok()
    }

    /// Floors are exchanged only for the logs that `is_its_log` accepts.
    async fn hand_to_members(
        &self,
        deal: &Deal,
        is_its_log: impl Fn(LogKey) -> bool,
        items: Vec<Dealt>,
    ) -> Taken {
        let Some(group) = self.local_group(&deal.key) else { return Taken::default() };
        let floors = deal.floors.clone().into_iter().filter(|(log, _)| is_its_log(*log));
        group.progress.update(|progress| progress.raise(floors));
        if !items.is_empty() {
            return group.offer(items).await;
        }
        let mut floors = group.progress.read().floors();
        floors.retain(|log, _| is_its_log(*log));
        Taken { floors, ..Taken::default() }
    }
}

#[cfg(any())] // UNPORTED
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_tenants_node_cannot_deal_a_gap_to_a_group_that_its_events_never_reach() {
        let realm = crate::testing::Realm::new();
        let host = realm.node("host", None, |_| ()).await;
        let rogue = realm.node("rogue@t1", Some(&host), |_| ()).await;
        for (pattern, cause) in [("t2.x", GapCause::Partition), ("t1.x", GapCause::Link)] {
            let mut events = host.subscribe(pattern).group("g").await.unwrap();
            let local = host.groups().groups.local.lock().keys().cloned().collect::<Vec<_>>();
            let key = local.into_iter().find(|key| key.pattern == *pattern).unwrap();
            let deal = Deal::new(key, Supply::Own, Floors::new(), &[]);
            let dealing = async {
                let gap = [Dealt { item: Err(Gap::new(cause)), span: None }];
                while rogue.groups().deal(host.id(), deal.clone(), &gap).await.unwrap().count == 0 {
                }
                host.publish(pattern, "own").await.unwrap();
            };
            let (first, ()) = tokio::join!(events.recv(), dealing);
            assert_eq!(first.unwrap().is_err(), pattern == "t1.x");
        }
    }

    #[tokio::test]
    async fn a_node_that_may_not_read_a_groups_events_cannot_say_that_they_are_taken() {
        let realm = crate::testing::Realm::new();
        let host = realm.node("host", None, |_| ()).await;
        let rogue = realm.node("rogue", Some(&host), |_| ()).await;
        let _member = host.subscribe("t").group("g").await.unwrap();
        let key = host.groups().groups.local.lock().keys().next().cloned().unwrap();
        let gone = NodeId::from_bytes([7; 32]);
        let log = LogKey::new(&gone, 1);
        for (allow, floor) in [(true, 5), (false, 9)] {
            let acl = serde_json::json!({ "pattern": "t", "action": "subscribe", "allow": allow });
            host.set_rules(serde_json::from_value(serde_json::json!({ "acl": [acl] })).unwrap());
            let deal = Deal::new(key.clone(), Supply::Orphan(gone), [(log, floor)].into(), &[]);
            while rogue.groups().deal(host.id(), deal.clone(), &[]).await.is_none() {}
            assert_eq!(host.groups().groups.progress.of(&key).read().floor(log), 5);
        }
    }

    #[test]
    fn deals_and_answers_only_add_to_those_of_protocol_1_0() {
        let key = GroupKey { pattern: "t".parse().unwrap(), group: [3; 16], tenant: None };
        let (deal, first) = (Deal::new(key, Supply::Brought, Floors::new(), &[]), [1, b't']);
        let old = [&first[..], &[3; 16], &[0, 1, 0]].concat();
        assert_eq!(Deal::decode(&old), Some(deal.clone()));
        let new = Deal { spans: vec![5], ..deal };
        assert_eq!(codec::encode(&new), [&old[..], &[0, 1, 5]].concat());

        assert_eq!(Taken::decode(&[7, 0]), Some(Taken { count: 7, ..Taken::default() }));
        assert_eq!(
            codec::encode(&Taken { count: 7, in_doubt: 2, ..Taken::default() }),
            [7, 0, 2][..]
        );
    }

    #[test]
    fn items_keep_their_bytes_and_a_short_frame_is_refused() {
        let (realm, origin): (Realm, _) = ("r".parse().unwrap(), NodeId::from_bytes([7; 32]));
        let subject = EventSubject::new(&realm, "t".parse().unwrap(), origin, 2);
        let mut event = Event::new(Arc::new(subject), 3, 4, Headers::new(), "x".into());
        event.offset = Some(5);
        let bytes = encode([Ok(event), Err(Gap::new(GapCause::Link))].iter());
        let heads =
            [&[2, 0, 1, b't', 0, 2, 3, 4, 1, 5, 0, 0, 0, 1, 1, 4][..], b"link", &[0]].concat();
        assert_eq!(bytes, [&[21, 0, 0, 0][..], &heads, b"x"].concat());
        assert_eq!(encode(decode(bytes.clone(), &realm, origin).unwrap().iter()), bytes);
        assert!((0..bytes.len()).all(|len| decode(bytes.slice(..len), &realm, origin).is_none()));
    }
}
