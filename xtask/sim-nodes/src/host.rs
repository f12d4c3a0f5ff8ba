//! A machine with its program: a node with its API, or a client of the SDK.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mesh_api::Server;
use mesh_client::{Client, Options};
use mesh_node::{Identity, Node, NodeBuilder};
use mesh_sim_os::{Machine, Process};
use parking_lot::Mutex;

use crate::history::{HostId, Recorder};
use crate::session::{Boxed, Either, Session};

pub(crate) const LINK_PORT: u16 = 4433;
pub(crate) const API_PORT: u16 = 8443;

/// Work that runs on a host each time that the host starts.
pub(crate) type Program = Arc<dyn Fn(Session) -> Boxed<()> + Send + Sync>;

/// Makes a node's settings and its identities anew for each start.
pub(crate) type Settings = Arc<dyn Fn() -> (NodeBuilder, Vec<Identity>) + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Software {
    Node(Settings),
    Client { urls: Vec<String>, options: Options },
}

/// What a host's process shares with the director.
#[derive(Default)]
struct Run {
    session: Option<Session>,
    api: Option<Server>,
}

pub(crate) struct Host {
    pub(crate) id: HostId,
    pub(crate) machine: Machine,
    pub(crate) software: Software,
    pub(crate) programs: Vec<Program>,
    /// Whether it is to be started whenever it is not running, as a service manager would.
    pub(crate) is_enabled: bool,
    run: Option<(Process, Arc<Mutex<Run>>)>,
}

/// Starts a node as the `mesh` binary does.
async fn start_node(machine: Machine, settings: Settings) -> Result<(Node, Server), String> {
    let (builder, identities) = settings();
    let mut api = mesh_api::Config::default();
    api.listen = SocketAddr::new(machine.ip(), API_PORT);
    let listener = Server::bind(api).await.map_err(|error| error.to_string())?;
    let node = Box::pin(builder.start()).await.map_err(|error| error.to_string())?;
    let realms: Vec<_> = identities.into_iter().zip(node.realms().iter().cloned()).collect();
    let server = listener.with_queues(node.queues()).with_gateway(node.gateway()).serve(&realms);
    Ok((node, server.map_err(|error| error.to_string())?))
}

impl Host {
    pub(crate) fn new(id: HostId, machine: Machine, software: Software) -> Self {
        Self { id, machine, software, programs: Vec::new(), is_enabled: true, run: None }
    }

    /// Starts the process. If its software cannot start, the process ends after a second.
    pub(crate) fn start(&mut self, recorder: &Recorder) {
        // The old run's values are never dropped, since their destructors belong to a dead process.
        std::mem::forget(self.run.take());
        let (process, run) = (self.machine.start(), Arc::<Mutex<Run>>::default());
        self.run = Some((process.clone(), run.clone()));
        let (host, machine, recorder) = (self.id, self.machine, recorder.clone());
        let (software, programs) = (self.software.clone(), self.programs.clone());
        process.spawn(async move {
            let started = match software {
                Software::Node(settings) => start_node(machine, settings)
                    .await
                    .map(|(node, api)| (Either::Embedded(node), Some(api))),
                Software::Client { urls, options } => match Client::connect(urls, options).await {
                    Ok(client) => Ok((Either::Sdk(client), None)),
                    Err(error) => Err(error.to_string()),
                },
            };
            match started {
                Ok((handle, api)) => {
                    tracing::info!("started");
                    let session = Session { host, recorder, handle };
                    programs
                        .iter()
                        .for_each(|program| drop(tokio::spawn(program(session.clone()))));
                    *run.lock() = Run { session: Some(session), api };
                }
                Err(error) => {
                    tracing::info!("cannot start: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    recorder.lock().stays_down(host);
                    machine.kill();
                }
            }
        });
    }

    /// Asks the process to shut down cleanly. One that has not finished starting is killed.
    pub(crate) fn stop(&self) {
        let Some((process, run)) = &self.run else { return };
        let (machine, run) = (self.machine, run.clone());
        process.spawn(async move {
            let Run { session, api } = std::mem::take(&mut *run.lock());
            if let (Some(Session { handle: Either::Embedded(node), .. }), Some(api)) =
                (session, api)
            {
                api.shutdown().await;
                Box::pin(node.shutdown()).await;
            }
            tracing::info!("stopped");
            machine.kill();
        });
    }

    /// Runs `work` in the host's process, and waits for its result. Returns `None` if the host has not
    /// started, or takes longer than `limit`.
    pub(crate) fn call<T, F>(
        &self,
        limit: Duration,
        work: impl FnOnce(Session) -> F + Send + 'static,
    ) -> Option<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let (process, run) = self.run.as_ref().filter(|(process, _)| process.is_alive())?;
        let session = run.lock().session.clone()?;
        process.call(limit, async move { work(session).await })
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        std::mem::forget(self.run.take());
    }
}
