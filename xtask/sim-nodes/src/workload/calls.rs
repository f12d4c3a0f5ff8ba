//! Programs that provide a procedure, and that call it.

use mesh_sim_os::now;
use tokio::time::sleep;

use super::{RETRY, next_turn, program};
use crate::history::{Call, marked, payload};
use crate::host::Program;

const PROCEDURE: &str = "ops.echo";

/// Answers each call with its own payload.
pub(crate) fn provider() -> Program {
    program((), async |session, ()| {
        loop {
            if let Ok(mut provider) = session.serve(PROCEDURE).await {
                while let Some(request) = provider.recv().await {
                    let payload = request.payload().clone();
                    for number in marked(&payload) {
                        tracing::debug!("runs call {number}");
                        session.recorder.lock().calls[number].ran_at.push(session.host);
                    }
                    request.reply(payload);
                }
            }
            sleep(RETRY).await;
        }
    })
}

/// Makes calls that must not run twice. It does not wait for one before it makes the next.
pub(crate) fn caller() -> Program {
    program((), async |session, ()| {
        while next_turn(&session).await {
            let session = session.clone();
            tokio::spawn(async move {
                let number = {
                    let calls = &mut session.recorder.lock().calls;
                    calls.push(Call {
                        host: session.host,
                        began: now(),
                        ran_at: Vec::new(),
                        outcome: None,
                    });
                    calls.len() - 1
                };
                let reply = session.call(PROCEDURE, payload(number, 0)).await;
                let outcome = reply.map(|reply| marked(&reply).next());
                tracing::debug!("the answer to call {number} is {outcome:?}");
                session.recorder.lock().calls[number].outcome = Some((now(), outcome));
            });
        }
    })
}
