//! How long a certificate lasts, which decides when it is renewed.

use std::time::Duration;

use x509_parser::prelude::X509Certificate;

use crate::date;
use crate::request::CLOCK_SKEW;

/// A certificate's lifetime: the seconds from its start to its end.
#[derive(Clone, Copy)]
pub(crate) struct Lifetime(pub(crate) u64);

impl Lifetime {
    pub(crate) fn of(certificate: &X509Certificate<'_>) -> Self {
        let validity = certificate.validity();
        let [start, end] =
            [validity.not_before, validity.not_after].map(|at| date::seconds(date::from_asn1(at)));
        Self(end.saturating_sub(start))
    }

    /// The seconds by which the certificate was backdated, for clocks that run behind.
    pub(crate) fn backdated(self) -> u64 {
        if self.0 > CLOCK_SKEW { CLOCK_SKEW } else { 0 }
    }

    /// The part of the lifetime that came after the moment of issue.
    pub(crate) fn usable(self) -> Duration {
        Duration::from_secs(self.0 - self.backdated())
    }
}
