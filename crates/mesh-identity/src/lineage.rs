//! Which certificate a renewed one descends from.
//!
//! The root's issuance log never sees what a renewer signs. So a renewed certificate's serial carries a
//! hash of the original's issuer and serial, and revoking the original revokes all its renewals.

/// The start of a renewed serial. The lineage and six random bytes follow, making the 20 bytes that
/// X.509 allows.
const MARKER: [u8; 2] = *b"mr";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Lineage([u8; 12]);

impl Lineage {
    /// The lineage of any certificate. An original starts a lineage, and a renewed one keeps it.
    pub(crate) fn of(issuer: &[u8], serial: &[u8]) -> Self {
        Self::of_renewed(serial).unwrap_or_else(|| {
            // The issuer's name is DER, which holds its own length, so the concatenation is
            // unambiguous.
            let hash =
                blake3::derive_key("mesh certificate lineage v1", &[issuer, serial].concat());
            Self(hash.as_chunks().0[0])
        })
    }

    pub(crate) fn serial(self, random: [u8; 6]) -> Vec<u8> {
        [&MARKER[..], &self.0, &random].concat()
    }

    pub(crate) fn of_renewed(serial: &[u8]) -> Option<Self> {
        let (lineage, random) = serial.strip_prefix(&MARKER)?.split_first_chunk()?;
        (random.len() == 6).then_some(Self(*lineage))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewed_serial_stays_the_same_since_revocation_goes_by_it() {
        assert_eq!(
            format!("{:?}", Lineage::of(b"issuer", b"serial").serial([1; 6])),
            "[109, 114, 77, 247, 186, 33, 244, 63, 159, 182, 29, 16, 128, 132, 1, 1, 1, 1, 1, 1]"
        );
    }
}
