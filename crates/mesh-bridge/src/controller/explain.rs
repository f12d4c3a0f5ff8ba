//! Explains to the near realm's operators what a route would do with a topic.

use mesh_gateway::{Decision, Denial, Operation, Route};
use mesh_wire::Topic;

use crate::realm::JoinedRealm;
use crate::worker::event_operation;
use crate::{RouteState, RouteStatus};

/// Says how an event on `topic` would cross `route`, or why it would not. It counts and logs nothing.
pub(super) async fn outcome(
    route: &Route,
    [near, far]: [&JoinedRealm; 2],
    status: RouteStatus,
    can_audit: bool,
    topic: &Topic,
) -> Result<String, String> {
    let name = near.name_of(topic).ok_or(Denial::BadName.to_string())?;
    let crossing = match route.decide(&name) {
        Decision::Denied(why) => return Err(why.to_string()),
        Decision::Feeds(_) => None,
        Decision::Crosses(_) if !route.allows(event_operation(route)) => {
            return Err(Denial::Operation.to_string());
        }
        Decision::Crosses(crossing) => Some(crossing),
        _ => return Err(Denial::NotAllowed.to_string()),
    };
    if !can_audit {
        return Err("the gateway cannot write its audit trail".into());
    } else if matches!(status.state, RouteState::Starting | RouteState::Aside) {
        return Err(status.problem.unwrap_or("the route is starting".into()));
    }
    let Some(crossing) = crossing else { return Ok("only as part of an aggregate".into()) };
    let wire = far.to_wire(crossing.name(), false).ok_or(Denial::BadName.to_string())?;
    let target = far.handle.acting_for(route.from());
    if !target.would_publish(&wire) {
        return Err("the rules there refuse it".into());
    }
    // The new name is not shown, since the asker could then learn the pseudonym of any text by
    // putting it in the topic.
    let form = match route.anonymises() {
        true => "anonymised".into(),
        false => format!("as {}", crossing.name()),
    };
    let unheard = match far.is_up() {
        false => "the gateway is cut off from there",
        true if target.is_wanted(&wire).await.unwrap_or(true) => return Ok(form),
        true => "nobody there subscribes to it",
    };
    match route.allows(Operation::Publish) {
        true => Ok(format!("{form}, but only if it is stored: {unheard}")),
        false => Err(unheard.into()),
    }
}
