//! Windows of readings, of which only the totals cross.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mesh_wire::Topic;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::policy::{Aggregation, Contributor};
use crate::settings::Function;
use crate::{Denial, Feed, Name, Route};

const VERSION: u32 = 1;
/// Roughly the bytes of memory that open windows may take.
const MAX_MEMORY: usize = 32 << 20;
/// The most bytes in one value of `group_by`.
const MAX_KEY_VALUE: usize = 256;

/// Identifies one group in one window. The names of these fields, and of those below, are stored.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct GroupKey {
    /// When the window closes: its end plus the lateness. This field comes first, so that groups
    /// sort in the order in which they close.
    closes: u64,
    aggregation: u64,
    topic: Topic,
    /// The values of `group_by`, as a JSON object.
    key: String,
}

/// A count of readings, and their distinct contributors. Contributors are kept only up to the
/// minimum group size.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Tally {
    count: u64,
    contributors: BTreeSet<u64>,
}

impl Tally {
    /// Counts one reading. Returns the bytes of memory that this added.
    fn add(&mut self, contributor: u64, min_group_size: usize) -> usize {
        self.count += 1;
        if self.contributors.len() < min_group_size && self.contributors.insert(contributor) {
            16
        } else {
            0
        }
    }
}

/// The totals of one field. Each `f64` is kept as its bits, which JSON stores exactly.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Totals {
    tally: Tally,
    sum: u64,
    min: u64,
    max: u64,
}

/// The readings so far of one group in one window.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Group {
    partial: bool,
    tally: Tally,
    fields: Vec<Totals>,
    /// An estimate of the bytes of memory that the group takes.
    weight: usize,
}

/// When an aggregation first appeared.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct FirstSeen {
    time: u64,
    /// Whether the aggregation was then given all stored readings, from the oldest on.
    with_history: bool,
}

/// One result, ready to cross.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Aggregate {
    /// The result's name on the far side.
    pub name: Name,
    /// JSON with `window_start`, `window_end`, `key`, `count`, `fields` and `partial`.
    pub payload: Bytes,
}

/// The outcome of [`Aggregator::close`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ClosedWindows {
    /// The results, oldest window first.
    pub aggregates: Vec<Aggregate>,
    /// For each group that had too few contributors, its name and its number of readings.
    pub withheld: Vec<(Name, u64)>,
    /// How many readings were in windows whose aggregation has since been changed or removed.
    pub discarded: u64,
}

/// The open windows of one route. Times are microseconds since 1970.
///
/// A reading goes in the window of its own timestamp. Windows are closed by how far the caller has
/// *read*, not by the clock, so catching up after an outage gives the results that there would have
/// been without it. A reading whose window has closed is not lost: it opens the window again, and
/// that gives a further result with `partial: true`, to be added to the first.
///
/// ```
/// use mesh_gateway::{Aggregator, Decision, Name, PolicyFile, PseudonymKey};
///
/// let file = PolicyFile::parse(
///     "gateway:
///        realms: [plant, cloud]
///        policies:
///          - from_realm: plant
///            to_realm: cloud
///            aggregations: [{ from: plant.meter.*, to: cloud.demand, window: 1s, fields: [w] }]",
/// )?;
/// let route = file.routes(&PseudonymKey::from_bytes([7; 32])).remove(0);
/// let meter = Name::new("plant".parse()?, "meter.1".parse()?);
/// let Decision::Feeds(feeds) = route.decide(&meter) else { panic!() };
///
/// let mut windows = Aggregator::default();
/// windows.add(&route, &feeds, &meter, 100, br#"{"w": 2}"#)?;
/// windows.add(&route, &feeds, &meter, 200, br#"{"w": 3}"#)?;
/// let closed = windows.close(&route, 10_000_000);
/// assert!(str::from_utf8(&closed.aggregates[0].payload)?.contains(r#""sum":5.0"#));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Aggregator {
    groups: BTreeMap<GroupKey, Group>,
    first_seen: BTreeMap<u64, FirstSeen>,
    closed_through: u64,
    weight: usize,
}

impl Aggregator {
    /// Records which aggregations of `route` are new as of `now`. Call it whenever the policy
    /// changes.
    ///
    /// A new aggregation's windows that began before `now` may lack readings, so their results are
    /// partial. `with_history` says that the caller will add all stored readings from the oldest
    /// on, which makes windows of stored readings complete.
    pub fn adopt(&mut self, route: &Route, now: u64, with_history: bool) {
        let earlier = std::mem::take(&mut self.first_seen);
        for aggregation in &route.policy.aggregations {
            let id = aggregation.id(route.key_id);
            let first = earlier.get(&id).copied().unwrap_or(FirstSeen { time: now, with_history });
            self.first_seen.insert(id, first);
        }
        // An aggregation that was removed and later restored has missed the readings in between.
        for (key, group) in &mut self.groups {
            group.partial |= !earlier.contains_key(&key.aggregation);
        }
    }

    /// Counts a stored reading called `name` towards the `feeds` that `route` decided on. It fails
    /// if none of them can use the reading.
    pub fn add(
        &mut self,
        route: &Route,
        feeds: &[Feed],
        name: &Name,
        time: u64,
        payload: &[u8],
    ) -> Result<(), Denial> {
        self.add_reading(route, feeds, name, time, payload, true)
    }

    /// Like [`add`](Self::add), for a reading that no log stores. History cannot supply such readings,
    /// so a window that began before its aggregation was adopted becomes partial.
    pub fn add_live(
        &mut self,
        route: &Route,
        feeds: &[Feed],
        name: &Name,
        time: u64,
        payload: &[u8],
    ) -> Result<(), Denial> {
        self.add_reading(route, feeds, name, time, payload, false)
    }

    fn add_reading(
        &mut self,
        route: &Route,
        feeds: &[Feed],
        name: &Name,
        time: u64,
        payload: &[u8],
        stored: bool,
    ) -> Result<(), Denial> {
        let reading: Value = serde_json::from_slice(payload).map_err(|_| Denial::NotJson)?;
        let counted = feeds
            .iter()
            .filter_map(|feed| self.count(route, feed, name, time, &reading, stored))
            .count();
        if counted > 0 { Ok(()) } else { Err(Denial::NoReading) }
    }

    fn count(
        &mut self,
        route: &Route,
        feed: &Feed,
        name: &Name,
        time: u64,
        reading: &Value,
        stored: bool,
    ) -> Option<()> {
        let aggregation = route.policy.aggregations.get(feed.aggregation)?;
        let numbers: Vec<_> =
            aggregation.settings.fields.iter().map(|path| field(reading, path)?.as_f64()).collect();
        if !numbers.is_empty() && numbers.iter().all(Option::is_none) {
            return None;
        }
        let contributor = contributor(route, aggregation, name, reading)?;
        let (window, min_group_size) = (aggregation.window(), aggregation.min_group_size());
        let closes = (time - time % window).checked_add(window + aggregation.lateness())?;
        let id = aggregation.id(route.key_id);
        let lacks_start = self.first_seen.get(&id).is_some_and(|first| {
            time - time % window < first.time && !(stored && first.with_history)
        });
        let key = GroupKey {
            closes,
            aggregation: id,
            topic: feed.name.topic().clone(),
            key: group_by_values(route, aggregation, reading)?,
        };
        let (empty, mut gained) =
            (256 + key.topic.as_str().len() + key.key.len() + 128 * numbers.len(), 0);
        let group = self.groups.entry(key).or_insert_with(|| {
            gained = empty;
            Group {
                partial: closes <= self.closed_through,
                tally: Tally::default(),
                fields: vec![Totals::default(); numbers.len()],
                weight: 0,
            }
        });
        group.partial |= lacks_start;
        gained += group.tally.add(contributor, min_group_size);
        for (totals, number) in group.fields.iter_mut().zip(numbers) {
            let Some(number) = number else { continue };
            let first = totals.tally.count == 0;
            let fold = |bits: u64, with: fn(f64, f64) -> f64| {
                if first { number } else { with(f64::from_bits(bits), number) }.to_bits()
            };
            (totals.sum, totals.min, totals.max) = (
                fold(totals.sum, |a, b| a + b),
                fold(totals.min, f64::min),
                fold(totals.max, f64::max),
            );
            gained += totals.tally.add(contributor, min_group_size);
        }
        group.weight += gained;
        self.weight += gained;
        Some(())
    }

    /// Whether the windows take over half of their memory bound. Sources that are ahead of the
    /// others should then wait.
    pub fn is_half_full(&self) -> bool {
        self.weight > MAX_MEMORY / 2
    }

    /// Whether the windows are past their bound of about 32 MiB, so that [`close`](Self::close)
    /// must be called.
    pub fn is_full(&self) -> bool {
        self.weight > MAX_MEMORY
    }

    /// The time at which the first open window is due to close.
    pub fn next_close(&self) -> Option<u64> {
        self.groups.keys().next().map(|key| key.closes)
    }

    /// Closes the windows that ended at least their lateness before `read_through`, the time up to
    /// which every source has been read. While the aggregator is full, the oldest windows close
    /// early, and their results are partial.
    pub fn close(&mut self, route: &Route, read_through: u64) -> ClosedWindows {
        let mut closed = ClosedWindows::default();
        while let Some(first) = self
            .groups
            .first_entry()
            .filter(|first| first.key().closes <= read_through || self.weight > MAX_MEMORY)
        {
            let (key, mut group) = first.remove_entry();
            self.weight = self.weight.saturating_sub(group.weight);
            self.closed_through = self.closed_through.max(key.closes);
            group.partial |= key.closes > read_through;
            let name = Name::new(route.to().clone(), key.topic.clone());
            match route
                .policy
                .aggregations
                .iter()
                .find(|aggregation| aggregation.id(route.key_id) == key.aggregation)
            {
                None => closed.discarded += group.tally.count,
                Some(aggregation)
                    if group.tally.contributors.len() < aggregation.min_group_size() =>
                {
                    closed.withheld.push((name, group.tally.count));
                }
                Some(aggregation) => closed
                    .aggregates
                    .push(Aggregate { name, payload: render(aggregation, &key, &group) }),
            }
        }
        closed
    }
}

/// Writes the open windows with a format version, for checkpoints.
impl Serialize for Aggregator {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        (
            VERSION,
            self.closed_through,
            self.groups.iter().collect::<Vec<_>>(),
            self.first_seen.iter().collect::<Vec<_>>(),
        )
            .serialize(to)
    }
}

#[derive(Deserialize)]
struct Stored(u32, u64, Vec<(GroupKey, Group)>, Vec<(u64, FirstSeen)>);

impl<'de> Deserialize<'de> for Aggregator {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Stored(version, closed_through, groups, first_seen) = Stored::deserialize(from)?;
        if version != VERSION {
            return Err(serde::de::Error::custom(format!(
                "the windows have format {version}, from a newer release; run that release"
            )));
        }
        let weight = groups.iter().map(|(_, group)| group.weight).fold(0, usize::saturating_add);
        Ok(Self {
            groups: groups.into_iter().collect(),
            first_seen: first_seen.into_iter().collect(),
            closed_through,
            weight,
        })
    }
}

/// Looks up a field by its key, or by a dotted path of keys. A payload that is a bare number counts
/// as the field `value`.
fn field<'a>(reading: &'a Value, path: &str) -> Option<&'a Value> {
    if reading.is_number() {
        return (path == "value").then_some(reading);
    }
    reading.get(path).or_else(|| path.split('.').try_fold(reading, |value, key| value.get(key)))
}

/// A keyed hash that identifies who a reading comes from.
fn contributor(
    route: &Route,
    aggregation: &Aggregation,
    name: &Name,
    reading: &Value,
) -> Option<u64> {
    let hash = |text: &str| crate::pseudonym::hash_to_u64(route.key.hash_text(text.as_bytes()));
    Some(match &aggregation.contributor {
        Contributor::Topic => hash(name.topic().as_str()),
        Contributor::Segment(place) => hash(name.topic().segments().nth(*place)?),
        Contributor::Field(path) => match field(reading, path)? {
            Value::String(text) => hash(text),
            Value::Number(number) => hash(&number.to_string()),
            _ => return None,
        },
    })
}

/// The values of `group_by` in a reading, as a JSON object.
fn group_by_values(route: &Route, aggregation: &Aggregation, reading: &Value) -> Option<String> {
    let mut key = Map::new();
    for path in &aggregation.settings.group_by {
        let value = field(reading, path).filter(|value| !value.is_object() && !value.is_array())?;
        let text = Some(value.to_string()).filter(|text| text.len() <= MAX_KEY_VALUE)?;
        let shown = match route.anonymiser.as_ref().filter(|_| route.policy.hides_field(path)) {
            Some(anonymiser) => anonymiser.pseudonym(&text)?.as_str().into(),
            None => value.clone(),
        };
        key.insert(path.clone(), shown);
    }
    Some(Value::Object(key).to_string())
}

fn render(aggregation: &Aggregation, key: &GroupKey, group: &Group) -> Bytes {
    let mut fields = Map::new();
    for (path, totals) in aggregation.settings.fields.iter().zip(&group.fields) {
        // A field that few contributors have would give their readings away.
        if totals.tally.contributors.len() < aggregation.min_group_size() {
            continue;
        }
        let (count, sum) = (totals.tally.count, f64::from_bits(totals.sum));
        let results = aggregation.settings.functions.iter().map(|function| match function {
            Function::Count => ("count", json!(count)),
            Function::Sum => ("sum", json!(sum)),
            Function::Min => ("min", json!(f64::from_bits(totals.min))),
            Function::Max => ("max", json!(f64::from_bits(totals.max))),
            Function::Mean => ("mean", json!(sum / count as f64)),
        });
        fields.insert(path.value.clone(), results.collect());
    }
    let end = key.closes.saturating_sub(aggregation.lateness());
    let result = json!({
        "window_start": format_time(end.saturating_sub(aggregation.window())),
        "window_end": format_time(end),
        "key": serde_json::from_str::<Value>(&key.key).unwrap_or_default(),
        "count": group.tally.count,
        "fields": fields,
        "partial": group.partial,
    });
    result.to_string().into()
}

fn format_time(micros: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799_999_999;
    humantime::format_rfc3339_millis(
        SystemTime::UNIX_EPOCH + Duration::from_micros(micros.min(END_OF_9999)),
    )
    .to_string()
}
