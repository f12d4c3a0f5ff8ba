//! Where an event would go, and why. Nothing is published: each node on the way is asked what it would do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use mesh_auth::{Action, Resource};
use mesh_link::{Channel, Path};
use mesh_realm::access::{Access, subject_of};
use mesh_realm::{Context, Error, Protocol, ProtocolHandler, ServeError, Serving};
use mesh_wire::{NodeId, TenantId, Topic, codec, scoped};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::listener::ListenerKind;
use crate::router::Router;

/// The frame that opens a channel. Its body is a topic.
const TRACE: u8 = 52;
/// The answer: a list of [`Finding`]s, each as its `passes` and `reason`.
const FINDINGS: u8 = 53;
/// The most nodes that are asked, and the most findings of one.
const MAX_NODES: usize = 256;
const MAX_FINDINGS: usize = 64;
const MAX_REASON: usize = 1 << 10;
const MAX_ANSWER: usize = 128 << 10;
/// Long enough for a relayed link to be made.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// What a gateway says of a topic, for each of its routes from this realm: whether it crosses, and why.
type Explainer = Arc<dyn Fn(Topic) -> BoxFuture<'static, Vec<(bool, String)>> + Send + Sync>;

/// One thing that would happen to an event.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Finding {
    /// The name of the node at which it would happen.
    pub node: String,
    /// How the event gets there: `local`, `direct`, `relayed`, or `none`.
    pub path: String,
    /// Whether it goes on, or is delivered.
    pub passes: bool,
    /// Why, in words.
    pub reason: String,
}

/// Finds out where an event would go, and answers other nodes that ask the same.
pub struct Tracer {
    context: Context,
    access: Arc<Access>,
    router: Arc<Router>,
    explainer: Mutex<Option<Explainer>>,
}

impl std::fmt::Debug for Tracer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Tracer").field(&self.context).finish()
    }
}

struct Handler(Arc<Tracer>);

impl ProtocolHandler for Handler {
    fn accept<'a>(&'a self, _frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            let permits = self.0.context.costly_requests(channel.remote.claims().id());
            let _permit = permits.acquire().await;
            self.0.serve_trace(channel, &body).await.ok_or_else(ServeError::no_answer)
        })
    }
}

impl Tracer {
    /// Makes a tracer, and registers it with the router's realm.
    pub fn start(router: &Arc<Router>) -> Result<Arc<Self>, Error> {
        let context = router.context().clone();
        let (access, router) = (context.access().clone(), router.clone());
        let tracer = Arc::new(Self { context, access, router, explainer: Mutex::default() });
        tracer
            .context
            .register(Protocol::new("trace", Handler(tracer.clone())).channels([TRACE]))?;
        Ok(tracer)
    }

    /// On a gateway, sets the function that says for each route from this realm whether a topic would cross, and why.
    pub fn explain_with<F>(&self, explain: impl Fn(Topic) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Vec<(bool, String)>> + Send + 'static,
    {
        *self.explainer.lock() = Some(Arc::new(move |topic| Box::pin(explain(topic))));
    }

    /// Follows an event that a client of this node would publish. The findings quote rules, and speak of
    /// every tenant, so they are for the realm's admins alone.
    pub async fn trace(
        &self,
        topic: Topic,
        client: &str,
        tenant: Option<TenantId>,
    ) -> Result<Vec<Finding>, Error> {
        let topic = scoped::plain(topic)?;
        let here = |(passes, reason)| Finding {
            node: self.context.name().to_string(),
            path: "local".into(),
            passes,
            reason,
        };
        let (claims, rules) = (self.context.identity().current_claims(), self.access.rules());
        let node = subject_of(&claims);
        let foreign =
            claims.tenant().zip(tenant.as_ref()).is_some_and(|(ours, theirs)| ours != theirs);
        let publisher = node.clone().tenant(tenant.or(claims.tenant().cloned())).client(client);
        let explain = |who| rules.explain(who, Action::Publish, Resource::Topic, &topic);
        // A client gets no more than another tenant's node that it is attached to.
        let decision = Some(explain(&node))
            .filter(|decision| !decision.is_allowed() && foreign)
            .unwrap_or_else(|| explain(&publisher));
        let verdict = if decision.is_allowed() { "allowed" } else { "refused" };
        let mut findings =
            vec![here((decision.is_allowed(), format!("publishing is {verdict}: {decision}")))];
        if !decision.is_allowed() {
            return Ok(findings);
        }

        self.router.ensure_route(&topic).await?;
        findings.extend(self.findings_here(&topic).await.into_iter().map(here));
        let mut nodes: BTreeSet<_> = self.router.table().advertisers(&topic);
        // A gateway does not subscribe to what its policy would stop, so every gateway is asked for its
        // reasons.
        let is_gateway = |id: &NodeId| self.access.claims_of(id).is_some_and(|it| it.is_gateway());
        if claims.tenant().is_none() {
            nodes.extend(self.context.live_members().into_iter().filter(is_gateway));
        }
        let asked = nodes.iter().take(MAX_NODES).map(|node| self.findings_at(*node, &topic));
        let mut elsewhere = join_all(asked).await.concat();
        elsewhere.sort_by(|a, b| a.node.cmp(&b.node));
        findings.extend(elsewhere);
        if nodes.len() > MAX_NODES {
            findings.push(here((
                true,
                format!("{} more nodes were not asked", nodes.len() - MAX_NODES),
            )));
        } else if findings.len() == 1 {
            findings.push(here((false, "no node has a subscription that matches".into())));
        }
        Ok(findings)
    }

    /// What this node's subscribers and gateway would do with an event: whether it passes, and why.
    async fn findings_here(&self, topic: &Topic) -> Vec<(bool, String)> {
        let (mut served, mut refused) = (0, Vec::new());
        let listeners = self.router.table().matching(topic);
        for listener in &listeners {
            match &listener.kind {
                ListenerKind::Subscriber(_) if listener.allows(topic) => served += 1,
                ListenerKind::Subscriber(actor) => refused.push(actor.clone()),
                _ => {}
            }
        }
        let mut outcomes = Vec::new();
        match served {
            0 => {}
            1 => outcomes.push((true, "1 subscription gets it".into())),
            _ => outcomes.push((true, format!("{served} subscriptions get it"))),
        }
        if listeners.iter().any(|it| !it.is_subscriber()) {
            outcomes.push((true, "it is dealt to one member of each group that matches".into()));
        }
        let explainer = self.explainer.lock().clone();
        if let Some(explain) = explainer {
            outcomes.extend(explain(topic.clone()).await);
        }
        let shown = refused.iter().take(MAX_FINDINGS);
        outcomes.extend(shown.map(|actor| (false, actor.explain_refusal(topic))));
        if outcomes.len() > MAX_FINDINGS {
            outcomes.truncate(MAX_FINDINGS - 1);
            outcomes.push((false, "more findings are left out".into()));
        }
        outcomes
    }

    async fn findings_at(&self, node: NodeId, topic: &Topic) -> Vec<Finding> {
        let Some(claims) = self.access.claims_of(&node) else { return Vec::new() };
        let ask = async {
            let mut exchange = self.context.exchange(node).await?;
            exchange.send(TRACE, codec::encode(topic)).await?;
            let (FINDINGS, body) = exchange.recv(MAX_ANSWER).await? else { return None };
            codec::decode::<Vec<(bool, String)>>(&body).ok()
        };
        let stopped = self.access.explain_peer_refusal(&claims, Action::Subscribe, topic);
        let (mut outcomes, link) = match stopped {
            Some(reason) => (vec![(false, format!("it is not sent there: {reason}"))], None),
            None => (
                timeout(ANSWER_TIMEOUT, ask).await.ok().flatten().unwrap_or_else(|| {
                    vec![(false, format!("the node did not answer within {ANSWER_TIMEOUT:?}"))]
                }),
                self.context.links().status().into_iter().find(|link| link.id == node),
            ),
        };
        outcomes.truncate(MAX_FINDINGS);
        outcomes
            .iter_mut()
            .for_each(|(_, text)| text.truncate(text.floor_char_boundary(MAX_REASON)));
        if link.as_ref().is_some_and(|link| link.lagging) {
            outcomes.insert(0, (false, "the link has stalled, and drops events at QoS 0".into()));
        }
        let path = match link.map(|link| link.path) {
            Some(Path::Relayed) => "relayed",
            Some(_) => "direct",
            None => "none",
        };
        let node = claims.name().to_string();
        let finding =
            |(passes, reason)| Finding { node: node.clone(), path: path.into(), passes, reason };
        outcomes.into_iter().map(finding).collect()
    }

    /// Answers a channel that opened with `TRACE`.
    async fn serve_trace(&self, channel: &mut Channel, body: &[u8]) -> Option<()> {
        let topic = scoped::plain(codec::decode::<Topic>(body).ok()?).ok()?;
        let asker = channel.remote.claims();
        let outcomes = if self.access.is_federation_link() {
            return None;
        } else if asker.tenant().is_some() {
            // A tenant's node must not learn who else subscribes, or what the rules and policies say.
            vec![(true, "the node wants it, and tells a tenant's node no more".into())]
        } else if let Some(reason) =
            self.access.explain_peer_refusal(asker, Action::Publish, &topic)
        {
            vec![(false, format!("it is not taken from {}: {reason}", asker.name()))]
        } else {
            self.findings_here(&topic).await
        };
        channel.sender.send(FINDINGS, codec::encode(&outcomes)).await.ok()
    }
}
