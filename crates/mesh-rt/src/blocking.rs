//! Running blocking work from async code.

use std::any::Any;

/// Runs `work` on tokio's pool of blocking threads, so that file I/O does not stall other tasks.
///
/// A panic in `work` continues in the caller. Dropping the future does not stop `work`. If the
/// runtime shuts down before `work` starts, the future never completes.
///
/// ```
/// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
/// let folder = mesh_rt::blocking(std::env::current_dir).await?;
/// assert!(folder.is_absolute());
/// # Ok::<(), std::io::Error>(())
/// # })?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = run(Box::new(|| Box::new(work()))).await;
    *outcome.downcast().expect("the outcome is that of `work`")
}

type Outcome = Box<dyn Any + Send>;

/// This part is not generic, so that tokio's task code is compiled once and not for each caller.
async fn run(work: Box<dyn FnOnce() -> Outcome + Send>) -> Outcome {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the calling task too.
        Err(_) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn work_runs_on_another_thread() {
        let thread = || std::thread::current().id();
        assert_ne!(blocking(thread).await, thread());
    }

    #[tokio::test]
    #[should_panic(expected = "from the work")]
    async fn a_panic_reaches_the_caller() {
        blocking::<()>(|| panic!("from the work")).await;
    }
}
