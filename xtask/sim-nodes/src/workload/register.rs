//! Uses the end of a topic in one node's log as a register, whose operations must be linearizable.

use mesh_node::Start;
use mesh_sim_os::now;
use rand::random_bool;

use super::publish::{Target, send};
use super::{next_turn, program};
use crate::history::{Delivery, View};
use crate::host::Program;
use crate::linearizability::{Action, Operation};
use crate::session::Session;

/// Writes to `target`, and reads the last event that its own node has on that topic. It is for an
/// embedded node, which should run several.
pub(crate) fn client(target: Target) -> Program {
    program((), move |session, ()| async move {
        let (run, mut position, mut latest) = (rand::random(), Start::Beginning, None);
        while next_turn(&session).await {
            if random_bool(0.5) {
                let number = target.begin(&session, run);
                let index = record(&session, Action::Write(number as u64), now(), false);
                if send(&session, number, target.message(number)).await.await.is_ok() {
                    let mut history = session.recorder.lock();
                    history.registers.entry(session.host).or_default()[index].returned =
                        Some(now());
                }
            }
            let (called, view) =
                (now(), View { pattern: target.topic, realm: None, sees: |_| None });
            if let Ok(page) =
                session.page(view, position.clone(), session.connection().0, 4_096).await
                && page.gaps.is_empty()
                && !page.more
            {
                latest = page.events.last().map_or(latest, |event| Delivery::from(event).number);
                position = Start::Cursor(page.cursor);
                record(&session, Action::Read(latest.map(|number| number as u64)), called, true);
            }
        }
    })
}

fn record(
    session: &Session,
    action: Action,
    called: crate::history::Time,
    has_returned: bool,
) -> usize {
    let mut history = session.recorder.lock();
    let operations = history.registers.entry(session.host).or_default();
    operations.push(Operation { action, called, returned: has_returned.then(now) });
    operations.len() - 1
}
