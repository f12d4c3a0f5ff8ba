//! Reloads and renews an identity. Every clone sees the change.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::{Duration, Instant, SystemTime};

use mesh_rt::FileWatch;
use mesh_tls::{CertificateFiles, PemText};

use super::{Identity, REMEDY, Source};
use crate::admission::Admission;
use crate::claims::parse_certificate;
use crate::error::InvalidText;
use crate::issuing::certificate_pem;
use crate::lifetime::Lifetime;
use crate::state::State;
use crate::{Error, KeyPin, Result, folder};

/// Files must stay unchanged for this long before they are read, however many callers poll.
const SETTLE: Duration = Duration::from_millis(400);

pub(super) struct Reloader {
    watch: FileWatch,
    polled: Instant,
    /// Why the current files cannot be used, if they cannot.
    failure: Option<String>,
    pins: Vec<KeyPin>,
    /// For a federated identity, the generation of the underlying identity that it was last built
    /// from.
    followed: u64,
}

impl Reloader {
    pub(super) fn new(watch: FileWatch, followed: u64) -> Self {
        Self { watch, polled: Instant::now(), failure: None, pins: Vec::new(), followed }
    }
}

impl Identity {
    /// Whether the identity was loaded from files, so that [`refresh`](Self::refresh) has something
    /// to follow.
    pub fn has_files(&self) -> bool {
        !matches!(self.0.source, Source::Memory)
    }

    /// Reloads the files if they have changed and then stood still. Call it about every 500 ms; it
    /// blocks on the file system. Returns whether it reloaded.
    ///
    /// If the files cannot be used, the identity stays as it was, and the error is returned once,
    /// to one caller. They are tried again at each call, since a certificate may be about to become
    /// valid.
    pub fn refresh(&self) -> Result<bool> {
        let mut reloaded = false;
        if let Source::Federated(partnership) = &self.0.source {
            partnership.member.refresh()?;
            let reloader = &mut self.0.reloader.lock();
            if reloader.followed != partnership.member.generation() {
                self.rebuild(reloader)?;
                reloaded = true;
            }
        }
        let reloader = &mut *self.0.reloader.lock();
        if reloader.polled.elapsed() < SETTLE {
            return Ok(reloaded);
        }
        reloader.polled = Instant::now();
        if reloader.watch.poll() {
            reloader.failure = None;
        } else if reloader.failure.is_none() || !reloader.watch.is_settled() {
            return Ok(reloaded);
        }
        let Err(error) = self.read_again(reloader) else { return Ok(true) };
        let message = Some(error.to_string());
        if std::mem::replace(&mut reloader.failure, message.clone()) == message {
            Ok(reloaded)
        } else {
            Err(error)
        }
    }

    /// Reads the files again now. If they cannot be used, or are for another realm, name or tenant,
    /// nothing changes. An identity without files stays as it is.
    pub fn reload(&self) -> Result<()> {
        if let Source::Federated(partnership) = &self.0.source {
            partnership.member.reload()?;
        }
        self.read_again(&mut self.0.reloader.lock())
    }

    /// From now on admits a node with the role `gateway` only if its key is one of `pins`. With no
    /// pins, any key that the CA has signed will do.
    pub fn pin_gateways(&self, pins: impl IntoIterator<Item = KeyPin>) -> Result<()> {
        let reloader = &mut self.0.reloader.lock();
        reloader.pins = pins.into_iter().collect();
        self.rebuild(reloader)
    }

    /// When to renew the certificate: at the time when a third of its life is left. It is `None`
    /// unless the certificate came from a `cert.pem`, because another issuer's files are that
    /// issuer's to renew.
    pub fn renewal_due(&self) -> Option<SystemTime> {
        self.renewable_folder()?;
        let state = self.state();
        let life = Lifetime::of(&parse_certificate(&state.key.cert[0]).ok()?);
        state.claims.expires().checked_sub(life.usable() / 3)
    }

    /// Replaces `cert.pem` atomically with what a [`Renewer`](crate::Renewer) made, and starts to
    /// use it. It is an error, and changes nothing, if the new chain is not trusted, has other
    /// claims, or lasts no longer than the old one.
    pub fn install_renewal(&self, renewed: &[u8]) -> Result<()> {
        let none =
            || Error::Request("only an identity that was loaded from a cert.pem is renewed".into());
        let dir = self.renewable_folder().ok_or_else(none)?;
        let reloader = &mut self.0.reloader.lock();
        let mut files = CertificateFiles::read(dir, REMEDY)?;
        let old = self.state();
        // An operator may just have put a new certificate there. It must not be overwritten before
        // it is loaded.
        if files.cert.certificates()? != old.key.cert {
            return Err(files.cert.invalid("is not the certificate in use, and is left as it is"));
        }
        files.cert = PemText::new("the renewed certificate", renewed)?;
        let new = self.successor(&files, reloader)?;
        if !new.claims.same_except_expiry(&old.claims)
            || new.claims.expires() <= old.claims.expires()
        {
            return Err(files
                .cert
                .invalid("has other claims, or lasts no longer; check the renewer"));
        }
        let text: String = new.key.cert.iter().map(|der| certificate_pem(der)).collect();
        folder::replace(dir, folder::CERT, &text)?;
        self.swap(new);
        Ok(())
    }

    fn renewable_folder(&self) -> Option<&Path> {
        let Source::Folder(dir) = &self.0.source else { return None };
        CertificateFiles::certificate_path(dir).ends_with(folder::CERT).then_some(dir)
    }

    fn read_again(&self, reloader: &mut Reloader) -> Result<()> {
        let state = match &self.0.source {
            Source::Memory => return Ok(()),
            Source::Folder(dir) => {
                self.successor(&CertificateFiles::read(dir, REMEDY)?, reloader)?
            }
            Source::Federated(partnership) => {
                partnership.state(partnership.read_roots()?, reloader.pins.clone())?
            }
        };
        reloader.failure = None;
        self.swap(state);
        Ok(())
    }

    fn successor(&self, files: &CertificateFiles, reloader: &Reloader) -> Result<State> {
        let state = State::assemble(files, reloader.pins.clone(), SystemTime::now())?;
        let (old, new) = (self.claims(), &state.claims);
        if (old.id(), old.tenant()) != (new.id(), new.tenant()) {
            return Err(files.cert.invalid(format!(
                "is for {}, and the node runs as {}; a change of realm, name or tenant needs a restart",
                new.describe(), old.describe())));
        }
        Ok(state)
    }

    /// Builds the state again after a change of pins or of the underlying identity. It reads no
    /// file.
    fn rebuild(&self, reloader: &mut Reloader) -> Result<()> {
        let (old, pins) = (self.state(), reloader.pins.clone());
        self.swap(match (&self.0.source, &*old.admission) {
            (Source::Federated(partnership), Admission::Federation(federation)) => {
                reloader.followed = partnership.member.generation();
                partnership.state(federation.theirs.clone(), pins)?
            }
            _ => {
                let admission = Admission::Realm(old.trust.clone(), pins);
                State::new(
                    old.claims.clone(),
                    old.key.clone(),
                    old.trust.clone(),
                    admission,
                    old.token_key.clone(),
                )?
            }
        });
        Ok(())
    }

    /// Installs `state`, and only then raises the generation, so whoever sees the generation grow
    /// finds the new state.
    fn swap(&self, state: State) {
        *self.0.state.write() = Arc::new(state);
        self.0.generation.fetch_add(1, Release);
    }
}
