//! Sets up a CA on disk, issues two nodes, and revokes one so that the other refuses it.

use std::error::Error;
use std::fs;
use std::time::SystemTime;

use mesh_identity::{Authority, Identity, Request};

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);
    let ca = Authority::init(&"com.acme".parse()?, path("ca"))?;
    for name in ["hub", "pump"] {
        ca.issue(&Request::new(name.parse()?).subnet("eu/plant-4"))?.write(path(name))?;
    }
    let (hub, pump) = (Identity::load(path("hub"))?, Identity::load(path("pump"))?);
    let claims = hub.admit(&pump.chain(), SystemTime::now())?;
    println!("the hub admits {} of realm {}", claims.name(), claims.realm());

    // A revocation takes effect at each node that is given the new list.
    ca.revoke(claims.name())?;
    fs::copy(path("ca/crl.pem"), path("hub/crl.pem"))?;
    hub.reload()?;
    let refusal = hub.admit(&pump.chain(), SystemTime::now()).err().ok_or("still admitted")?;
    println!("the hub refuses it: {refusal}");
    Ok(())
}
