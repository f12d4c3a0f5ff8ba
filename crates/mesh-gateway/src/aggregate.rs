//! Windows of readings, of which only the totals cross.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mesh_wire::Topic;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::file::keys::Function;
use crate::policy::{Aggregation, Contributor};
use crate::{Denial, Feed, Name, Route};

const VERSION: u32 = 1;
/// Roughly the memory that open windows may take.
const MAX_WEIGHT: usize = 32 << 20;
const MAX_KEY_VALUE: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Slot {
    /// The window's end plus the lateness. It is first, so that windows are in order of closing.
    closes: u64,
    aggregation: u64,
    topic: Topic,
    /// The values of `group_by`, as a JSON object.
    key: String,
}

/// Distinct contributors, counted only up to the minimum group size.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Tally {
    count: u64,
    contributors: BTreeSet<u64>,
}

impl Tally {
    /// Returns the weight that it gained.
    fn add(&mut self, contributor: u64, enough: usize) -> usize {
        self.count += 1;
        if self.contributors.len() < enough && self.contributors.insert(contributor) {
            16
        } else {
            0
        }
    }
}

/// Numbers are kept as their bits, which JSON stores exactly.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Totals {
    tally: Tally,
    sum: u64,
    min: u64,
    max: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Group {
    partial: bool,
    tally: Tally,
    fields: Vec<Totals>,
    weight: usize,
}

/// When an aggregation first appeared.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Debut {
    time: u64,
    /// Whether it was then given the stored readings from the oldest on.
    with_history: bool,
}

/// One result, ready to cross.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Aggregate {
    /// Its name on the far side.
    pub name: Name,
    /// JSON with `window_start`, `window_end`, `key`, `count`, `fields` and `partial`.
    pub payload: Bytes,
}

/// What closing windows gave.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Closed {
    /// The results, oldest window first.
    pub aggregates: Vec<Aggregate>,
    /// The name of each group that had too few contributors, and the readings that it held.
    pub withheld: Vec<(Name, u64)>,
    /// Readings in windows whose aggregation has been changed or removed since.
    pub discarded: u64,
}

/// The open windows of one route. Times are microseconds since 1970.
///
/// A reading goes in the window of its own timestamp. Windows are closed by how far the caller has
/// *read*, not by the clock, so catching up after an outage gives the results that there would have
/// been without it. A reading whose window has closed is not lost: it opens the window again, and
/// that gives a further result with `partial: true`, to be added to the first.
#[derive(Debug, Clone, Default)]
pub struct Aggregator {
    groups: BTreeMap<Slot, Group>,
    debuts: BTreeMap<u64, Debut>,
    closed_through: u64,
    weight: usize,
}

impl Aggregator {
    /// Notes the aggregations of `route` that are new. Their windows that began before `now` may lack
    /// readings, and so are partial, unless stored readings fill them and are read `with_history`.
    pub fn adopt(&mut self, route: &Route, now: u64, with_history: bool) {
        let earlier = std::mem::take(&mut self.debuts);
        for aggregation in &route.policy.aggregations {
            let id = aggregation.id(route.key_id);
            let debut = earlier.get(&id).copied().unwrap_or(Debut { time: now, with_history });
            self.debuts.insert(id, debut);
        }
        // An aggregation that was removed and is back has missed what came between.
        for (slot, group) in &mut self.groups {
            group.partial |= !earlier.contains_key(&slot.aggregation);
        }
    }

    /// Counts a stored reading called `name` towards the `feeds` that `route` decided on. One that
    /// suits none of them is refused.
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

    /// The same for a reading that is `stored`, or is not.
    pub fn add_reading(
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
            aggregation.keys.fields.iter().map(|path| field(reading, path)?.as_f64()).collect();
        if !numbers.is_empty() && numbers.iter().all(Option::is_none) {
            return None;
        }
        let contributor = contributor(route, aggregation, name, reading)?;
        let (window, enough) = (aggregation.window(), aggregation.min_group_size());
        let closes = (time - time % window).checked_add(window + aggregation.lateness())?;
        let id = aggregation.id(route.key_id);
        let lacks_start = self.debuts.get(&id).is_some_and(|debut| {
            time - time % window < debut.time && !(stored && debut.with_history)
        });
        let slot = Slot {
            closes,
            aggregation: id,
            topic: feed.name.topic().clone(),
            key: group_key(route, aggregation, reading)?,
        };
        let (empty, mut gained) =
            (256 + slot.topic.as_str().len() + slot.key.len() + 128 * numbers.len(), 0);
        let group = self.groups.entry(slot).or_insert_with(|| {
            gained = empty;
            Group {
                partial: closes <= self.closed_through,
                tally: Tally::default(),
                fields: vec![Totals::default(); numbers.len()],
                weight: 0,
            }
        });
        group.partial |= lacks_start;
        gained += group.tally.add(contributor, enough);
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
            gained += totals.tally.add(contributor, enough);
        }
        group.weight += gained;
        self.weight += gained;
        Some(())
    }

    /// Whether it is over half full, so that sources that are ahead of the others should wait.
    pub fn is_crowded(&self) -> bool {
        self.weight > MAX_WEIGHT / 2
    }

    /// Whether it is past its bound of about 32 MiB, so that [`close`](Self::close) must be called.
    pub fn is_full(&self) -> bool {
        self.weight > MAX_WEIGHT
    }

    /// The time at which the first open window is due.
    pub fn next_close(&self) -> Option<u64> {
        self.groups.keys().next().map(|slot| slot.closes)
    }

    /// Closes the windows that ended at least their lateness before `read_through`, the time up to
    /// which every source has been read. While it is full, the oldest windows close early, as partial.
    pub fn close(&mut self, route: &Route, read_through: u64) -> Closed {
        let mut closed = Closed::default();
        while let Some(first) = self
            .groups
            .first_entry()
            .filter(|first| first.key().closes <= read_through || self.weight > MAX_WEIGHT)
        {
            let (slot, mut group) = first.remove_entry();
            self.weight = self.weight.saturating_sub(group.weight);
            self.closed_through = self.closed_through.max(slot.closes);
            group.partial |= slot.closes > read_through;
            let name = Name::new(route.to().clone(), slot.topic.clone());
            match route
                .policy
                .aggregations
                .iter()
                .find(|aggregation| aggregation.id(route.key_id) == slot.aggregation)
            {
                None => closed.discarded += group.tally.count,
                Some(aggregation)
                    if group.tally.contributors.len() < aggregation.min_group_size() =>
                {
                    closed.withheld.push((name, group.tally.count));
                }
                Some(aggregation) => closed
                    .aggregates
                    .push(Aggregate { name, payload: render(aggregation, &slot, &group) }),
            }
        }
        closed
    }
}

/// With a version, for checkpoints.
impl Serialize for Aggregator {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        (
            VERSION,
            self.closed_through,
            self.groups.iter().collect::<Vec<_>>(),
            self.debuts.iter().collect::<Vec<_>>(),
        )
            .serialize(to)
    }
}

#[derive(Deserialize)]
struct Stored(u32, u64, Vec<(Slot, Group)>, Vec<(u64, Debut)>);

impl<'de> Deserialize<'de> for Aggregator {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Stored(version, closed_through, groups, debuts) = Stored::deserialize(from)?;
        if version != VERSION {
            return Err(serde::de::Error::custom(format!(
                "the windows have format {version}, from a newer release; run that release"
            )));
        }
        let weight = groups.iter().map(|(_, group)| group.weight).fold(0, usize::saturating_add);
        Ok(Self {
            groups: groups.into_iter().collect(),
            debuts: debuts.into_iter().collect(),
            closed_through,
            weight,
        })
    }
}

/// A key, or a dotted path of keys. A payload that is a bare number is the field `value`.
fn field<'a>(reading: &'a Value, path: &str) -> Option<&'a Value> {
    if reading.is_number() {
        return (path == "value").then_some(reading);
    }
    reading.get(path).or_else(|| path.split('.').try_fold(reading, |value, key| value.get(key)))
}

fn contributor(
    route: &Route,
    aggregation: &Aggregation,
    name: &Name,
    reading: &Value,
) -> Option<u64> {
    let hash = |text: &str| crate::pseudonym::number(route.key.hash_text(text.as_bytes()));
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

fn group_key(route: &Route, aggregation: &Aggregation, reading: &Value) -> Option<String> {
    let mut key = Map::new();
    for path in &aggregation.keys.group_by {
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

fn render(aggregation: &Aggregation, slot: &Slot, group: &Group) -> Bytes {
    let mut fields = Map::new();
    for (path, totals) in aggregation.keys.fields.iter().zip(&group.fields) {
        // A field that few contributors have would give their readings away.
        if totals.tally.contributors.len() < aggregation.min_group_size() {
            continue;
        }
        let (count, sum) = (totals.tally.count, f64::from_bits(totals.sum));
        let results = aggregation.keys.functions.iter().map(|function| match function {
            Function::Count => ("count", json!(count)),
            Function::Sum => ("sum", json!(sum)),
            Function::Min => ("min", json!(f64::from_bits(totals.min))),
            Function::Max => ("max", json!(f64::from_bits(totals.max))),
            Function::Mean => ("mean", json!(sum / count as f64)),
        });
        fields.insert(path.value.clone(), results.collect());
    }
    let end = slot.closes.saturating_sub(aggregation.lateness());
    let result = json!({
        "window_start": written(end.saturating_sub(aggregation.window())),
        "window_end": written(end),
        "key": serde_json::from_str::<Value>(&slot.key).unwrap_or_default(),
        "count": group.tally.count,
        "fields": fields,
        "partial": group.partial,
    });
    result.to_string().into()
}

fn written(micros: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799_999_999;
    humantime::format_rfc3339_millis(
        SystemTime::UNIX_EPOCH + Duration::from_micros(micros.min(END_OF_9999)),
    )
    .to_string()
}
