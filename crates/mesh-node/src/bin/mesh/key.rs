//! `mesh key`: API keys, in the file that `api.keys` names.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use mesh_auth::{Action, ApiKey, ApiKeys};
use mesh_wire::Realm;
use serde_json::json;

use crate::terminal::{self, say};
use crate::token::Rights;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Add a key that grants what its options name, and print it; only its hash is kept
    #[command(
        after_help = "Example:\n  mesh key issue --keys keys.jsonl --realm com.acme --client meter-7 --publish 'meters.7.**'"
    )]
    Issue {
        /// The file of keys, which is made if need be
        #[arg(long, value_name = "FILE")]
        keys: PathBuf,
        /// The realm that the client is in
        #[arg(long)]
        realm: Realm,
        #[command(flatten)]
        rights: Rights,
        /// How long the key is good for [default: until it is revoked]
        #[arg(long, value_parser = humantime::parse_duration)]
        ttl: Option<Duration>,
    },
    /// List the keys
    List {
        /// The file of keys
        #[arg(long, value_name = "FILE")]
        keys: PathBuf,
        /// Print JSON, one key a line
        #[arg(long)]
        json: bool,
    },
    /// Remove a key, or all the keys of a client; nodes that read the file end its streams
    #[command(after_help = "Example:\n  mesh key revoke --keys keys.jsonl meter-7")]
    Revoke {
        /// The file of keys
        #[arg(long, value_name = "FILE")]
        keys: PathBuf,
        /// A key's id, as `mesh key list` shows it, or a client's
        id: String,
    },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Issue { keys, realm, rights, ttl } => {
                let grant = rights.into_grant()?;
                say(&change(&keys, |keys| {
                    Ok(keys.issue(realm, grant, SystemTime::now(), ttl, rand::random())?)
                })?)
            }
            Self::List { keys, json } => list(
                &read(&keys)?.with_context(|| {
                    format!("{keys:?} does not exist; `mesh key issue` makes it")
                })?,
                json,
            ),
            Self::Revoke { keys: path, id } => {
                let revoked = change(&path, |keys| {
                    let revoked = keys.revoke(&id);
                    ensure!(
                        !revoked.is_empty(),
                        "{path:?} has no such key or client; see `mesh key list`"
                    );
                    Ok(revoked)
                })?;
                revoked.iter().try_for_each(|key| {
                    say(&format!("Revoked key {} of {}.", key.id(), key.client()))
                })
            }
        }
    }
}

fn read(path: &Path) -> Result<Option<ApiKeys>> {
    match mesh_rt::read_text(path) {
        Err(mesh_rt::TextError::Missing(_)) => Ok(None),
        text => Ok(Some(ApiKeys::parse(&text?).with_context(|| path.display().to_string())?)),
    }
}

/// Edits the file of keys. It is replaced atomically, so that a node never reads half of it. A lock
/// makes commands take turns, so that none undoes another's revocation.
fn change<T>(path: &Path, edit: impl FnOnce(&mut ApiKeys) -> Result<T>) -> Result<T> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let (folder, cannot) = (path.parent().unwrap_or(&path), || format!("cannot write {path:?}"));
    let lock = File::create(path.with_added_extension("lock")).with_context(cannot)?;
    lock.lock().with_context(cannot)?;
    let mut keys = read(&path)?.unwrap_or_default();
    let outcome = edit(&mut keys)?;
    let replace = || {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(keys.render().as_bytes())?;
        if let Ok(old) = fs::metadata(&path) {
            file.as_file().set_permissions(old.permissions())?;
            // A node that runs as the file's owner must still be able to read it.
            #[cfg(unix)]
            {
                use std::os::unix::fs::{MetadataExt, fchown};
                fchown(file.as_file(), Some(old.uid()), Some(old.gid()))?;
            }
        }
        file.as_file().sync_all()?;
        file.persist(&path)?;
        #[cfg(unix)]
        File::open(folder)?.sync_all()?;
        anyhow::Ok(())
    };
    replace().with_context(cannot)?;
    Ok(outcome)
}

fn list(keys: &ApiKeys, json: bool) -> Result<()> {
    let time = |time| humantime::format_rfc3339_seconds(time).to_string();
    let grants = |key: &ApiKey| -> Vec<String> {
        let actions =
            [Action::Publish, Action::Subscribe, Action::Call, Action::Register].into_iter();
        let named = actions.flat_map(|action| {
            key.patterns(action).iter().map(move |pattern| format!("{action}:{pattern}"))
        });
        key.is_admin().then(|| "admin".into()).into_iter().chain(named).collect()
    };
    if json {
        return keys.list().try_for_each(|key| {
            let line = json!({
                "id": key.id(), "client": key.client(), "realm": key.realm(), "tenant": key.tenant(),
                "created": time(key.created()), "expires": key.expires().map(time), "grants": grants(key),
            });
            terminal::print_json(&line.to_string())
        });
    }
    let row = |key: &ApiKey| {
        let tenant = key.tenant().map_or("-".into(), ToString::to_string);
        [
            key.id().into(),
            key.client().into(),
            key.realm().to_string(),
            tenant,
            key.expires().map_or("never".into(), time),
            grants(key).join(" "),
        ]
    };
    terminal::table(
        ["ID", "CLIENT", "REALM", "TENANT", "EXPIRES", "GRANTS"],
        keys.list().map(row).collect(),
    )
}
