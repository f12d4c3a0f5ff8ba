//! What a route advertises: a note to its other gateways, and offers to the far realm's members.

use futures_util::future::join_all;
use mesh_gateway::{Operation, Route};
use mesh_realm::{Operations, RouteGuard};
use mesh_wire::{Pattern, scoped};
use parking_lot::Mutex;

use crate::realm::JoinedRealm;
use crate::realm_handle::RealmHandle;
use crate::worker::Reporter;

/// A set of adverts that is replaced as a whole.
#[derive(Debug)]
pub(super) struct AdvertSet {
    /// The activity under which a failure to advertise is reported.
    activity: &'static str,
    current: Mutex<Vec<RouteGuard>>,
}

impl AdvertSet {
    pub(super) fn new(activity: &'static str) -> Self {
        Self { activity, current: Mutex::default() }
    }

    /// Advertises `adverts`, each with `note`, and returns whether it could. The earlier adverts are
    /// withdrawn only once the realm has the new ones, so there is no moment without any.
    pub(super) async fn replace(
        &self,
        handle: &RealmHandle,
        adverts: Vec<(Pattern, Operations)>,
        note: &[u8],
        reporter: &Reporter,
    ) -> bool {
        let advertise = |(pattern, operations)| handle.advertise(pattern, operations, note);
        let posted: Result<Vec<_>, _> = adverts.into_iter().map(advertise).collect();
        let problem = posted.as_ref().err().map(|error| format!("cannot advertise: {error}"));
        reporter.set_problem(self.activity, problem);
        let Ok(posted) = posted else { return false };
        join_all(posted.iter().map(RouteGuard::confirmed)).await;
        *self.current.lock() = posted;
        true
    }

    /// Takes the adverts out of the set. They are withdrawn when the result is dropped.
    pub(super) fn take(&self) -> Vec<RouteGuard> {
        std::mem::take(&mut self.current.lock())
    }
}

/// What members of the far realm can do by `route`. If it is not `working`, they can only read what
/// it has already exported.
pub(super) fn available_operations(route: &Route, working: bool) -> Operations {
    let bits = route.operations().iter().map(|operation| match operation {
        Operation::Publish => Operations::EVENTS,
        _ if !working => Operations::default(),
        Operation::Subscribe => Operations::EVENTS,
        Operation::Call => Operations::CALLS,
        Operation::Enqueue => Operations::ENQUEUE,
        _ => Operations::default(),
    });
    let down = if working { Operations::default() } else { Operations::DOWN };
    bits.fold(down, |all, operation| all | operation)
}

/// The adverts that offer the outputs of `route` in the `far` realm, for `operations`.
pub(super) fn offers(
    route: &Route,
    far: &JoinedRealm,
    operations: Operations,
) -> Vec<(Pattern, Operations)> {
    let mut patterns = far.patterns(route.outputs(), false);
    if route.allows(Operation::Enqueue) {
        patterns.extend(far.patterns(route.outputs(), true));
    }
    // One more advert covers the whole near realm, and allows nothing. It lets a member tell a name
    // that is denied from a realm that has no route.
    let whole_realm = Pattern::new("**")
        .and_then(|all| scoped::pattern(false, Some(route.from().as_str()), &all))
        .ok()
        .filter(|_| !route.hides_realm())
        .map(|pattern| (pattern, operations & Operations::DOWN));
    patterns.into_iter().map(|pattern| (pattern, operations)).chain(whole_realm).collect()
}
