//! Putting a node's realm together.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use mesh_directory::{Control, DirectoryMode};
use mesh_identity::Identity;
use mesh_link::{Attachment, Endpoint, Features};

use crate::access::Access;
use crate::clock::{self, Clock};
use crate::config::{Config, Isolation};
use crate::context::Context;
use crate::control::ControlPlane;
use crate::dispatch::Dispatcher;
use crate::error::Error;
use crate::exchange::Exchanges;
use crate::handle::Handle;
use crate::lifecycle::Lifecycle;
use crate::registry::Registry;
use crate::renewal::{self, Renewal};
use crate::sink::Sink;

/// A node that has checked its settings, and that no other node can reach yet. Protocols that keep files
/// open them at this stage, so that a node which cannot start never shows itself to the realm.
///
/// The steps are [`new`](Self::new), [`attach`](Self::attach), [`Context::register`] for each protocol, and
/// [`Handle::join`].
///
/// ```
/// use mesh_realm::{Config, Error, Handle, Protocol, Setup};
/// # use {mesh_identity::Identity, mesh_link::Endpoint};
///
/// async fn start(endpoint: &Endpoint, identity: &Identity, protocol: Protocol) -> Result<Handle, Error> {
///     let node = Setup::new(endpoint, identity, Config::default())?.attach()?;
///     node.context().register(protocol)?;
///     node.join();
///     node.context().ready().await?;
///     Ok(node)
/// }
/// ```
pub struct Setup {
    endpoint: Endpoint,
    config: Config,
    access: Arc<Access>,
    clock: Arc<Clock>,
    has_storage: bool,
}

impl Setup {
    /// Prepares to join the realm of `identity`, which must be one of the endpoint's.
    pub fn new(
        endpoint: &Endpoint,
        identity: &Identity,
        mut config: Config,
    ) -> Result<Self, Error> {
        config.validate()?;
        renewal::check(&config, identity)?;
        let address = endpoint.local_address();
        if config.advertise.is_none() && address.ip().is_unspecified() {
            return Err(Error::Config(format!(
                "peers cannot dial {address}; set `advertise` to this machine's host and port"
            )));
        }
        config.advertise.get_or_insert_with(|| address.to_string());
        config.boot.get_or_insert_with(|| clock::wall() / 1000);
        let access = Arc::new(Access::new(identity, &config)?);
        Ok(Self {
            endpoint: endpoint.clone(),
            config,
            access,
            clock: Arc::default(),
            has_storage: false,
        })
    }

    /// See [`Context::access`].
    pub fn access(&self) -> &Arc<Access> {
        &self.access
    }

    /// See [`Context::clock`].
    pub fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    /// Has the node's membership record say that it [stores events](crate::Member::has_storage).
    pub fn announce_storage(&mut self) {
        self.has_storage = true;
    }

    /// Has the endpoint accept links of this realm. It must be called within a tokio runtime.
    pub fn attach(self) -> Result<Handle, Error> {
        let control = Arc::new(ControlPlane::new(self.control()?, self.clock.clone()));
        let Self { endpoint, config, access, clock, .. } = self;
        let (realm, boot) = (access.identity().claims().realm().clone(), config.boot.unwrap_or(1));
        let lifecycle = Arc::new(Lifecycle::new(realm.clone(), boot, config.seeds.is_empty()));
        let registry = Arc::new(Registry::default());
        let sink = Sink {
            access: access.clone(),
            registry: registry.clone(),
            lifecycle: lifecycle.clone(),
        };
        let attachment = Attachment::new(realm).features(features(&config)).boot(boot);
        let (links, inbox) = endpoint.attach(attachment.handler(Arc::new(sink)))?;
        links.discover(&config.discovery, config.dir.as_deref()).map_err(Error::config)?;
        let exchanges = Exchanges::new(links.clone(), control.clone(), lifecycle.closing.clone());
        let dispatcher = Dispatcher {
            control,
            registry,
            lifecycle,
            access,
            clock,
            links,
            gateways: Arc::default(),
            exchanges: Arc::new(exchanges),
            order: Default::default(),
        };
        let renewer = config.renewer.clone();
        let handle = Handle::new(Context::new(config, dispatcher, endpoint), inbox);
        Renewal::start(handle.context(), renewer)?;
        Ok(handle)
    }

    fn control(&self) -> Result<Control, Error> {
        let (config, identity) = (&self.config, self.access.identity());
        let claims = identity.claims();
        let mut own = mesh_directory::Config::default();
        own.seeds = config.seeds.clone();
        own.advertise = config.advertise.clone();
        own.boot = config.boot;
        own.metadata.labels = config.metadata.clone();
        own.metadata.stores = self.has_storage;
        own.metadata.tenant = claims.tenant().cloned();
        own.metadata.open = config.isolation != Isolation::Strict;
        own.metadata.renews = config.renewer.is_some();
        own.directory = config.directory;
        own.membership = config.membership.clone();
        own.dht = config.dht.clone();
        own.confirm_timeout = config.confirm_timeout;
        let (seed, now) = (rand::random(), Instant::now());
        let mut control =
            Control::new(claims.realm(), claims.name(), &own, identity.notary(), seed, now)?;
        control.set_views(self.access.clone());
        Ok(control)
    }
}

fn features(config: &Config) -> Features {
    let features = match config.directory {
        DirectoryMode::Dht => Features::DHT_DIRECTORY,
        _ => Features::default(),
    };
    if config.compression { features | Features::COMPRESSION } else { features }
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup").field("config", &self.config).finish_non_exhaustive()
    }
}
