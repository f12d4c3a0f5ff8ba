//! Reloads a gateway's policy when its files change.

use std::path::PathBuf;
use std::sync::Weak;
use std::time::Duration;

use mesh_rt::{FileWatch, blocking};
use serde_json::json;
use tokio::time::sleep;

use crate::audit::Entries;
use crate::supervisor::Supervisor;
use crate::{Error, Policy};

/// Applies each change to the files of the policy at `path`, until the gateway is dropped.
///
/// The files are read when the watch reports a change that has settled. They are also read after
/// each new watch, and for as long as the last reading was refused, since the refusal may be for a
/// file that has yet to be written. Such a reading is used only if the next one is the same: a
/// half-written policy may be valid, and lack its denials.
pub(crate) async fn follow_files(
    gateway: Weak<Supervisor>,
    path: PathBuf,
    first: Policy,
) -> Option<()> {
    let (mut watch, mut in_force, mut must_read) =
        (FileWatch::new(first.files()), first.version(), true);
    let (mut seen, mut refusal) = (None, None);
    loop {
        sleep(Duration::from_millis(500)).await;
        let file = path.clone();
        let (settled, loaded);
        (watch, settled, loaded) = blocking(move || {
            let settled = watch.poll();
            (watch, settled, (settled || must_read).then(|| Policy::load(&file)))
        })
        .await;
        let Some(loaded) = loaded else { continue };
        let version = loaded.as_ref().map(Policy::version).map_err(Error::to_string);
        must_read = true;
        if seen.replace(version.clone()) != Some(version) && !settled {
            continue;
        }
        let gateway = gateway.upgrade()?;
        let outcome = match loaded {
            Ok(policy) if policy.version() == in_force => {
                (must_read, seen) = (false, None);
                Ok(())
            }
            Ok(policy) => gateway.apply(Some(&policy)).await.map(|()| {
                (watch, in_force) = (FileWatch::new(policy.files()), policy.version());
                tracing::info!("the gateway policy is reloaded");
            }),
            Err(error) => Err(error),
        };
        let problem = outcome.err().map(|error| error.to_string());
        if let Some(problem) = problem.as_ref().filter(|problem| refusal.as_ref() != Some(*problem))
        {
            tracing::error!("{problem}; the gateway keeps its last policy");
            // The trail logs its own failures.
            let _ = gateway
                .context
                .trail
                .write(Entries::of(&json!({"kind": "policy_refused", "problem": problem})))
                .await;
        }
        refusal = problem;
    }
}
