//! The programs that use a realm, and record what they do and see.

pub(crate) mod calls;
pub(crate) mod publish;
pub(crate) mod queue;
pub(crate) mod read;
pub(crate) mod register;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::cluster::span;
use crate::history::Pace;
use crate::host::Program;
use crate::session::Session;

/// How long a program waits before it tries again.
const RETRY: Duration = Duration::from_millis(500);

/// Makes a program of `run`. Each start gets a clone of `state`.
fn program<S, F>(state: S, run: impl Fn(Session, S) -> F + Send + Sync + 'static) -> Program
where
    S: Clone + Send + Sync + 'static,
    F: Future<Output = ()> + Send + 'static,
{
    Arc::new(move |session| Box::pin(run(session, state.clone())))
}

/// Waits until the program's next action is due. Returns `false` once there are to be no more.
async fn next_turn(session: &Session) -> bool {
    let pace = || session.recorder.lock().pace;
    sleep(span(0.02, 2.0)).await;
    for _ in 0..rand::random_range(0..20) {
        if pace() == Pace::Slow {
            sleep(Duration::from_secs(1)).await;
        }
    }
    pace() != Pace::Stopped
}
