//! What a route would do with a topic, for the operators of the realm that it comes from.

use mesh_gateway::{Decision, Denial, Operation};
use mesh_wire::Topic;

use crate::RouteState;
use crate::post::Post;

impl Post {
    /// Whether events on `topic` would cross, and why.
    pub(crate) async fn explain(&self, topic: &Topic) -> (bool, String) {
        let to = self.route.to();
        match self.fate(topic).await {
            Ok(how) => (true, format!("it crosses to {to} {how}")),
            Err(why) => (false, format!("it does not cross to {to}: {why}")),
        }
    }

    async fn fate(&self, topic: &Topic) -> Result<String, String> {
        let name = self.near.name(topic).ok_or(Denial::BadName.to_string())?;
        let crossing = match self.route.decide(&name) {
            Decision::Denied(why) => return Err(why.to_string()),
            Decision::Feeds(_) => None,
            Decision::Crosses(_) if !self.route.allows(self.operation()) => {
                return Err(Denial::Operation.to_string());
            }
            Decision::Crosses(crossing) => Some(crossing),
            _ => return Err(Denial::NotAllowed.to_string()),
        };
        let status = self.status();
        if self.hub.trail.failure().is_some() {
            return Err("the gateway cannot write its audit trail".into());
        } else if matches!(status.state, RouteState::Starting | RouteState::Aside) {
            return Err(status.problem.unwrap_or("the route is starting".into()));
        }
        let Some(crossing) = crossing else { return Ok("only as part of an aggregate".into()) };
        let wire = self.far.wire(crossing.name(), false).ok_or(Denial::BadName.to_string())?;
        let target = self.far.port.from_realm(self.route.from());
        if !target.would_publish(&wire) {
            return Err("the rules there refuse it".into());
        }
        // A new name could hold the pseudonym of whatever the asker cares to put in the topic.
        let form = match self.route.anonymises() {
            true => "anonymised".into(),
            false => format!("as {}", crossing.name()),
        };
        let unheard = match self.far.is_up() {
            false => "the gateway is cut off from there",
            true if target.is_wanted(&wire).await.unwrap_or(true) => return Ok(form),
            true => "nobody there subscribes to it",
        };
        match self.route.allows(Operation::Publish) {
            true => Ok(format!("{form}, but only if it is stored: {unheard}")),
            false => Err(unheard.into()),
        }
    }
}
