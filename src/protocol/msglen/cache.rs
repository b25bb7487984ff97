//! One client's meta cache: the union of the meta that it has sent.

use std::rc::Rc;

use serde_json::{Map, Value};

use super::fault::Fault;
use super::fields::Fields;
use super::options::{DESCRIPTORS, FLAGS_MAP, OPTIONS, Options, TOPIC};
use super::routes::Memo;
use super::update::{MAX_FIELDS, Update};

#[derive(Clone, Default)]
pub struct MetaCache {
    pub topic: Option<Rc<str>>,
    fields: Fields,
    /// Of `fields`, as JSON.
    length: usize,
    pub options: Options,
    /// The fields that go with every message, if there are any.
    pub carried: Option<Rc<Fields>>,
    /// For packets without meta.
    pub memo: Memo,
}

impl MetaCache {
    /// The memory that the cache would take after the update, if that can apply.
    #[inline]
    pub fn footprint_after(&self, update: &Update, limit: usize) -> Result<usize, Fault> {
        let (mut count, mut length) = (self.fields.len(), self.length);
        for (name, json) in update.cached.iter() {
            if let Some(old) = self.fields.get(name) {
                (count, length) = (count - 1, length - Fields::length_of(name, old));
            }
            if &**json != "null" {
                (count, length) = (count + 1, length + Fields::length_of(name, json));
            }
        }
        let topic = update.topic.as_ref().unwrap_or(&self.topic).as_ref().map_or(0, |topic| topic.len());
        if count > MAX_FIELDS {
            Err(Fault::new("meta_too_large", format!("the meta cache would have over {MAX_FIELDS} fields")))
        } else if length + topic > limit {
            Err(Fault::too_much_meta("the meta cache", limit))
        } else {
            // Options and carried fields are held a second time.
            Ok(2 * Fields::footprint_of(count, length) + topic)
        }
    }

    /// Returns whether an option changed.
    #[inline]
    pub fn apply(&mut self, update: &Update) -> bool {
        if let Some(topic) = &update.topic {
            self.topic.clone_from(topic);
        }
        !update.cached.is_empty() && self.merge(&update.cached)
    }

    fn merge(&mut self, changes: &Fields) -> bool {
        let (mut has_new_options, mut has_new_carried) = (false, false);
        for (name, json) in changes.iter() {
            let new = Some(json).filter(|json| &***json != "null");
            let old = match new {
                Some(json) => self.fields.insert(name.clone(), json.clone()),
                None => self.fields.remove(name),
            };
            if old.as_ref() != new {
                self.length += new.map_or(0, |json| Fields::length_of(name, json));
                self.length -= old.map_or(0, |json| Fields::length_of(name, &json));
                has_new_options |= OPTIONS.contains(&&**name);
                has_new_carried |= self.carries(name);
            }
        }
        if has_new_options {
            self.options = Options::default();
            for (name, value) in OPTIONS.iter().filter_map(|name| Some((name, self.fields.value(name)?))) {
                // It was checked when its packet was parsed.
                let _ = self.options.set(name, &value);
            }
        }
        if has_new_options || has_new_carried {
            let carried: Fields = self.fields.iter().filter(|(name, _)| self.carries(name)).collect();
            self.carried = (!carried.is_empty()).then(|| carried.into());
            self.memo = Memo::default();
        }
        has_new_options
    }

    fn carries(&self, name: &str) -> bool {
        DESCRIPTORS.contains(&name) || (self.options.pass.contains(name) && !OPTIONS.contains(&name))
    }

    /// What the reference library's `reset-meta` leaves.
    pub fn with_only_flags_map(&self) -> Self {
        let mut cache = Self::default();
        cache.merge(&self.fields.get_key_value(FLAGS_MAP).into_iter().collect());
        cache
    }

    pub fn to_map(&self) -> Map<String, Value> {
        let mut map = self.fields.to_map(|_| true);
        map.extend(self.topic.as_deref().map(|topic| (TOPIC.into(), topic.into())));
        map
    }
}
