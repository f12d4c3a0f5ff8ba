//! The hosts of a run, with their certificates and settings.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_client::Options;
use mesh_node::auth::{Action, Grant, TokenIssuer};
use mesh_node::gateway::Policy;
use mesh_node::identity::{Authority, Request};
use mesh_node::{DirectoryMode, Isolation, Node, NodeId, RealmConfig};
use mesh_sim_os::{DISK, Machine, now, sleep};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{random_bool, random_range};

use crate::history::{
    DiskImage, HostId, HostInfo, Moment, Recorder, Role, marked, marked_with_secret,
};
use crate::host::{API_PORT, Host, LINK_PORT, Program, Software};

/// Certificates and tokens are valid for this long before the run, and at least as long after it. No
/// clock is wrong by more.
const VALIDITY: Duration = Duration::from_secs(3 * 86_400);
/// How often the director looks for hosts to start.
const SUPERVISION: Duration = Duration::from_millis(250);

/// Picks one of `choices`.
pub(crate) fn pick<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).expect("there is a choice")
}

/// A time from `least` to `most` seconds. Each order of magnitude is as likely as the next.
pub(crate) fn span(least: f64, most: f64) -> Duration {
    Duration::from_secs_f64(random_range(least.ln()..=most.ln()).exp())
}

/// A host that has its machine, and is yet to get its software.
struct Planned {
    machine: Machine,
    /// For a gateway, its realms and its policy's file.
    gateway: Option<(Vec<&'static str>, PathBuf)>,
}

/// Collects the hosts of a run. Their settings can only be made once all addresses are known.
pub(crate) struct Topology {
    /// The settings of each node in each realm, apart from its seeds.
    pub(crate) config: RealmConfig,
    pub(crate) recorder: Recorder,
    folder: PathBuf,
    authorities: BTreeMap<&'static str, Authority>,
    planned: Vec<Planned>,
}

impl Topology {
    /// Picks the settings that all nodes share. `folder` is a real one, for certificates and policies.
    pub(crate) fn new(folder: &Path, realms: &[&'static str]) -> Self {
        let mut config = RealmConfig::default();
        config.directory =
            pick(&[DirectoryMode::Gossip, DirectoryMode::Gossip, DirectoryMode::Dht]);
        config.compression = random_bool(0.2);
        config.storage.patience = Duration::from_secs(pick(&[5, 10, 30]));
        config.storage.replica_timeout = Duration::from_secs(pick(&[5, 30]));
        config.storage.log.segment_bytes = pick(&[2 << 10, 16 << 10, 128 << 10]);
        config.storage.log.retention_interval = Some(Duration::from_secs(pick(&[5, 60])));
        let recorder = Recorder::default();
        recorder.lock().patience = config.storage.patience;

        Machine::director().set_clock_error(-VALIDITY.as_secs_f64());
        let authority = |realm: &&'static str| {
            let name = realm.parse().expect("the realm's name is valid");
            (*realm, Authority::init(&name, folder.join(realm)).expect("the folder is writable"))
        };
        let authorities = realms.iter().map(authority).collect();
        Self { config, recorder, folder: folder.into(), authorities, planned: Vec::new() }
    }

    /// The file with the roots of `realm`.
    pub(crate) fn roots(&self, realm: &str) -> PathBuf {
        self.folder.join(realm).join("ca.pem")
    }

    /// Writes the key that all gateways share, and returns its file.
    pub(crate) fn pseudonym_key(&self) -> PathBuf {
        let path = self.folder.join("pseudonym.key");
        std::fs::write(&path, "5a".repeat(32)).expect("the folder is writable");
        path
    }

    /// Where a host takes links.
    pub(crate) fn address(&self, host: HostId) -> SocketAddr {
        SocketAddr::new(self.planned[host].machine.ip(), LINK_PORT)
    }

    /// Adds a host whose disk may hold any event.
    pub(crate) fn add(
        &mut self,
        name: &str,
        role: Role,
        realm: &'static str,
        tenant: Option<&'static str>,
    ) -> HostId {
        let id =
            NodeId::new(self.authorities[realm].realm(), &name.parse().expect("the name is valid"));
        let info = HostInfo {
            name: name.into(),
            role,
            realm,
            tenant,
            id,
            may_hold: |_| true,
            may_hold_secrets: true,
        };
        self.recorder.lock().hosts.push(info);
        self.planned.push(Planned { machine: Machine::new(name), gateway: None });
        self.planned.len() - 1
    }

    /// Adds `count` hosts of no tenant, whose names are `prefix` and a number.
    pub(crate) fn add_many(
        &mut self,
        prefix: &str,
        role: Role,
        realm: &'static str,
        count: usize,
    ) -> Vec<HostId> {
        (1..=count)
            .map(|number| self.add(&format!("{prefix}{number}"), role, realm, None))
            .collect()
    }

    /// Gives a gateway its realms and its policy.
    pub(crate) fn set_policy(&mut self, gateway: HostId, realms: &[&'static str], policy: &str) {
        let path = self.folder.join(format!("policy-{gateway}.yaml"));
        std::fs::write(&path, policy).expect("the folder is writable");
        self.planned[gateway].gateway = Some((realms.into(), path));
    }

    /// The addresses of the nodes of `realm` that `host` may use, in a random order.
    fn members(&self, realm: &str, host: HostId, port: u16) -> Vec<SocketAddr> {
        let history = self.recorder.lock();
        let is_usable = |(other, info): &(HostId, &HostInfo)| {
            *other != host
                && info.realm == realm
                && info.role == Role::Node
                && info.tenant.is_none()
        };
        let hosts = history.hosts.iter().enumerate().filter(is_usable);
        let mut addresses: Vec<_> =
            hosts.map(|(id, _)| SocketAddr::new(self.planned[id].machine.ip(), port)).collect();
        addresses.shuffle(&mut rand::rng());
        addresses
    }

    fn client(&self, host: HostId, info: &HostInfo) -> Software {
        let authority = &self.authorities[info.realm];
        let everything =
            |grant: Grant, action| grant.allow(action, "**".parse().expect("it is a pattern"));
        let actions = [Action::Publish, Action::Subscribe, Action::Call, Action::Register];
        let mut grant = actions
            .into_iter()
            .fold(Grant::new(&info.name).expect("the name is valid"), everything);
        if let Some(tenant) = info.tenant {
            grant = grant.tenant(tenant.parse().expect("the tenant's id is valid"));
        }
        let issuer = TokenIssuer::new(authority.realm().clone(), authority.token_signing_key());
        let token =
            issuer.issue(&grant, SystemTime::now(), 3 * VALIDITY).expect("the grant is valid");
        let keep_alive = Duration::from_secs(pick(&[2, 10]));
        Software::Client {
            urls: self
                .members(info.realm, host, API_PORT)
                .iter()
                .map(|address| format!("https://{address}"))
                .collect(),
            options: Options::new().ca(self.roots(info.realm)).token(token).keep_alive(keep_alive),
        }
    }

    fn node(&self, host: HostId, info: &HostInfo) -> Software {
        let Planned { machine, gateway } = &self.planned[host];
        let mut request = Request::new(info.name.parse().expect("the name is valid"))
            .host(&machine.ip().to_string());
        if let Some(tenant) = info.tenant {
            request = request.tenant(tenant.parse().expect("the tenant's id is valid"));
        }
        if gateway.is_some() {
            request = request.role("gateway");
        }
        let membership = |realm: &&str| {
            let mut config = self.config.clone();
            // A gateway that is in one realm only has partners.
            if gateway.as_ref().is_some_and(|(realms, _)| realms.len() == 1) {
                config.isolation = Isolation::Federated;
            }
            config.seeds =
                self.members(realm, host, LINK_PORT).iter().map(ToString::to_string).collect();
            (self.authorities[realm].issue(&request).expect("the request is valid"), config)
        };
        let realms =
            gateway.as_ref().map_or(std::slice::from_ref(&info.realm), |(realms, _)| realms);
        let realms: Vec<_> = realms.iter().map(membership).collect();
        let (address, policy) =
            (self.address(host), gateway.as_ref().map(|(_, path)| path.clone()));
        // The binary does not wait to join, and an embedded node does by default.
        let join_timeout = Duration::from_secs(pick(&[0, 10]));
        Software::Node(Arc::new(move || {
            let identities =
                realms.iter().map(|(issued, _)| issued.identity().expect("it is valid"));
            let identities: Vec<_> = identities.collect();
            let mut builder = Node::builder(identities[0].clone())
                .configure(|config| *config = realms[0].1.clone())
                .listen(address)
                .data_dir(Path::new(DISK).join("data"))
                .join_timeout(join_timeout);
            for (identity, (_, config)) in identities.iter().zip(&realms).skip(1) {
                builder = builder.also_join(identity.clone(), config.clone());
            }
            if let Some(path) = &policy {
                builder = builder.gateway(Policy::load(path).expect("the policy is valid"));
            }
            (builder, identities)
        }))
    }

    /// Issues the certificates and tokens. No host runs yet.
    pub(crate) fn build(self) -> Cluster {
        let infos = self.recorder.lock().hosts.clone();
        let RealmConfig { directory, storage, .. } = &self.config;
        let names: Vec<_> =
            infos.iter().map(|info| format!("{} {:.6}", info.name, info.id.to_string())).collect();
        tracing::info!(
            "the settings are {directory:?}, patience {:?}, for {}",
            storage.patience,
            names.join(", ")
        );
        let host = |(id, info): (HostId, &HostInfo)| {
            let software =
                if info.role == Role::Client { self.client(id, info) } else { self.node(id, info) };
            Host::new(id, self.planned[id].machine, software)
        };
        let hosts = infos.iter().enumerate().map(host).collect();
        Machine::director().set_clock_error(0.0);
        Cluster { hosts, forgetful: None, frozen: None, recorder: self.recorder }
    }
}

pub(crate) struct Cluster {
    pub(crate) hosts: Vec<Host>,
    /// A node that is to begin with an empty disk hundreds of times, as a container without a volume does.
    pub(crate) forgetful: Option<HostId>,
    /// A host that is frozen for a while before any other fault.
    pub(crate) frozen: Option<HostId>,
    pub(crate) recorder: Recorder,
}

impl Cluster {
    /// Has `host` run `program` each time that it starts.
    pub(crate) fn install(&mut self, host: HostId, program: Program) {
        self.hosts[host].programs.push(program);
    }

    /// Starts each host that is enabled and not running.
    pub(crate) fn supervise(&mut self) {
        for host in
            self.hosts.iter_mut().filter(|host| host.is_enabled && !host.machine.is_running())
        {
            host.start(&self.recorder);
        }
    }

    /// Lets `span` pass, and keeps the hosts running.
    pub(crate) fn wait(&mut self, span: Duration) {
        let end = now() + span;
        self.supervise();
        while now() < end {
            sleep(SUPERVISION.min(end - now()));
            self.supervise();
        }
    }

    /// Records what the disk of `host` holds.
    pub(crate) fn record_disk(&self, host: HostId, moment: Moment) {
        let mut image =
            DiskImage { host, moment, taken: mesh_sim_os::now(), ..DiskImage::default() };
        for (path, bytes) in self.hosts[host].machine.disk().state().contents.files() {
            image.marks.extend(marked(bytes).map(|number| (number, path.into())));
            image.with_secret.extend(marked_with_secret(bytes));
            if path.ends_with(".jsonl") {
                let lines = bytes.split(|byte| *byte == b'\n');
                image
                    .audit_lines
                    .extend(lines.filter_map(|line| serde_json::from_slice(line).ok()));
            }
        }
        self.recorder.lock().disks.push(image);
    }
}
