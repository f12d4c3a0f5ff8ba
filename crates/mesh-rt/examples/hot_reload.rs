//! Reloads a settings file whenever another thread replaces it, and polls less often while nothing
//! changes.

use std::error::Error;
use std::thread;
use std::time::Duration;

use mesh_rt::{Backoff, Durability, FileWatch, read_text, replace_file};

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("settings.txt");
    let mut watch = FileWatch::new([&path]);

    let written = path.clone();
    let writer = thread::spawn(move || {
        ["level = info", "level = debug", "stop"].into_iter().try_for_each(|settings| {
            thread::sleep(Duration::from_millis(300));
            replace_file(&written, settings.as_bytes(), Durability::Immediate)
        })
    });

    let mut backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(100));
    while backoff.attempts() < 100 {
        thread::sleep(backoff.next_delay());
        if watch.poll() {
            let settings = read_text(&path)?;
            print!("after {} polls: {settings}", backoff.attempts());
            if settings == "stop\n" {
                break;
            }
            backoff.reset();
        }
    }
    Ok(writer.join().map_err(|_| "the writer panicked")??)
}
