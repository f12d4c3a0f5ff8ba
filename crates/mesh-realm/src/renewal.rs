//! Built-in renewal: a member whose certificate is running out asks a node that holds an
//! intermediate CA's key.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mesh_identity::{CertificateDer, Identity, Renewer};
use mesh_link::Channel;
use mesh_wire::NodeId;
use rand::seq::SliceRandom;
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::context::Context;
use crate::error::Error;
use crate::protocol::{Protocol, ProtocolHandler, ServeError, Serving};

/// The frame that asks to renew the certificate with which the link was opened. It has no body.
const RENEW: u8 = 32;
/// The answer that holds the new chain, in PEM.
const RENEWED: u8 = 33;
/// The answer that declines, with the reason as text.
const DECLINED: u8 = 34;

const MAX_ANSWER: usize = 32 << 10;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How many renewers are asked in one round.
const MAX_ASKED: usize = 8;

/// Checks the renewer's folder, so that a mistake shows at start-up and not when the first certificate runs
/// out.
pub(crate) fn check(config: &Config, identity: &Identity) -> Result<(), Error> {
    let opened = config.renewer.as_ref().map(|dir| Renewer::open(dir, identity));
    opened.transpose().map(drop).map_err(Error::config)
}

/// Both ends of the renewal protocol.
#[derive(Clone)]
pub(crate) struct Renewal {
    context: Context,
    identity: Identity,
    /// The folder of the intermediate CA, if this node is a renewer.
    dir: Option<PathBuf>,
}

impl ProtocolHandler for Renewal {
    fn accept<'a>(&'a self, _frame: u8, _body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            let permits = self.context.costly_requests(channel.remote.claims().id());
            let _permit = permits.acquire().await;
            self.serve(channel).await.ok_or_else(ServeError::no_answer)
        })
    }
}

impl Renewal {
    /// Registers the protocol, and starts the task that keeps this node's own certificate valid.
    pub(crate) fn start(context: &Context, dir: Option<PathBuf>) -> Result<(), Error> {
        let renewal = Self { context: context.clone(), identity: context.identity().clone(), dir };
        context.register(Protocol::new("renewal", renewal.clone()).channels([RENEW]))?;
        context.spawn(renewal.keep_renewed());
        Ok(())
    }

    /// Renews this node's certificate whenever it is due.
    async fn keep_renewed(self) {
        let mut reported = None;
        while self.identity.has_files() {
            let (now, expires) = (SystemTime::now(), self.identity.current_claims().expires());
            // The pause is short enough for many tries before the expiry, and to notice a reloaded
            // certificate soon.
            let pause = (expires.duration_since(now).unwrap_or(Duration::MAX) / 20)
                .clamp(Duration::from_millis(250), Duration::from_secs(10));
            if self.identity.renewal_due().is_some_and(|due| due <= now) && self.context.is_ready()
            {
                let failure = self.renew().await.err();
                match &failure {
                    None => tracing::info!("renewed this node's certificate"),
                    Some(why) if failure != reported => tracing::warn!(
                        "this node's certificate is running out, and was not renewed: {why}"
                    ),
                    Some(_) => {}
                }
                reported = failure;
            }
            sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
        }
    }

    async fn renew(&self) -> Result<(), String> {
        let mut renewers = self.context.members_where(|member| {
            member.state().is_live() && mesh_directory::Metadata::of(member).renews
        });
        renewers.shuffle(&mut rand::rng());
        let mut outcome =
            Err("no member is a renewer; issue a new certificate, or set `renewer` on a node"
                .into());
        for renewer in renewers.into_iter().take(MAX_ASKED) {
            outcome = self.renew_at(renewer).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn renew_at(&self, renewer: NodeId) -> Result<(), String> {
        let asked = async {
            let mut exchange = self.context.exchange(renewer).await?;
            exchange.send(RENEW, Bytes::new()).await?;
            exchange.recv(MAX_ANSWER).await
        };
        let renewed = match renewer == self.context.id() {
            true => self.sign_again(self.identity.chain()).await?,
            false => match timeout(ANSWER_TIMEOUT, asked).await.ok().flatten() {
                Some((RENEWED, chain)) => chain,
                Some((DECLINED, why)) => {
                    let why: String = String::from_utf8_lossy(&why).chars().take(400).collect();
                    return Err(format!("the renewer says {why:?}"));
                }
                _ => return Err("the renewer does not answer".into()),
            },
        };
        let identity = self.identity.clone();
        blocking(move || identity.install_renewal(&renewed)).await
    }

    async fn serve(&self, channel: &mut Channel) -> Option<()> {
        let name = channel.remote.claims().name();
        let (kind, body) = match self.sign_again(channel.remote.chain()).await {
            Ok(chain) => {
                tracing::info!("renewed the certificate of {name}");
                (RENEWED, chain)
            }
            Err(why) => {
                tracing::info!("did not renew the certificate of {name}: {why}");
                (DECLINED, why.into())
            }
        };
        channel.sender.send(kind, body).await.ok()
    }

    /// The folder is read each time, so the intermediate can be replaced with no restart.
    async fn sign_again(&self, chain: Vec<CertificateDer<'static>>) -> Result<Bytes, String> {
        let dir = self.dir.clone().ok_or("this node is not a renewer")?;
        let identity = self.identity.clone();
        blocking(move || {
            Renewer::open(dir, &identity)?.renew(&chain, SystemTime::now()).map(Bytes::from)
        })
        .await
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> mesh_identity::Result<T> + Send + 'static,
) -> Result<T, String> {
    mesh_rt::blocking(work).await.map_err(|error| error.to_string())
}
