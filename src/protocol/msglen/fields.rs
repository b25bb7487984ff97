//! Meta in the shape that the relay keeps it.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Map, Value};

/// What the memory limit is charged for a field, beyond its text.
const FIELD_BYTES: usize = 96;

/// Names, each with its value as JSON text. That is quick to compare and to join into an object,
/// and unlike a parsed value it takes no more memory than it appears to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(BTreeMap<Rc<str>, Rc<str>>);

impl Fields {
    pub fn set(&mut self, name: &str, value: &Value) {
        self.0.insert(name.into(), value.to_string().into());
    }

    pub fn value(&self, name: &str) -> Option<Value> {
        serde_json::from_str(self.0.get(name)?).ok()
    }

    /// Whether the field is there, and neither false, zero nor empty.
    pub fn is_true(&self, name: &str) -> bool {
        let falsehoods = ["false", "null", "0", "0.0", "-0.0", "\"\"", "[]", "{}"];
        self.0.get(name).is_some_and(|json| !falsehoods.contains(&&**json))
    }

    /// What one field adds to an object's length, escapes in its name aside.
    pub fn length_of(name: &str, json: &str) -> usize {
        name.len() + json.len() + "\"\":,".len()
    }

    pub fn footprint_of(count: usize, length: usize) -> usize {
        count * FIELD_BYTES + length
    }

    pub fn footprint(&self) -> usize {
        Self::footprint_of(self.0.len(), self.0.iter().map(|(name, json)| Self::length_of(name, json)).sum())
    }

    pub fn to_json(&self) -> Vec<u8> {
        let mut object = vec![b'{'];
        for (name, json) in &self.0 {
            if object.len() > 1 {
                object.push(b',');
            }
            let _ = serde_json::to_writer(&mut object, &**name);
            object.push(b':');
            object.extend_from_slice(json.as_bytes());
        }
        object.push(b'}');
        object
    }

    pub fn to_map(&self, is_wanted: impl Fn(&str) -> bool) -> Map<String, Value> {
        let names = self.0.keys().filter(|name| is_wanted(name));
        names.filter_map(|name| Some((name.to_string(), self.value(name)?))).collect()
    }
}

impl std::ops::Deref for Fields {
    type Target = BTreeMap<Rc<str>, Rc<str>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl std::ops::DerefMut for Fields {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<'a> FromIterator<(&'a Rc<str>, &'a Rc<str>)> for Fields {
    fn from_iter<I: IntoIterator<Item = (&'a Rc<str>, &'a Rc<str>)>>(fields: I) -> Self {
        Self(fields.into_iter().map(|(name, json)| (name.clone(), json.clone())).collect())
    }
}

impl<'a> FromIterator<(&'a String, &'a Value)> for Fields {
    fn from_iter<I: IntoIterator<Item = (&'a String, &'a Value)>>(fields: I) -> Self {
        Self(fields.into_iter().map(|(name, value)| (name.as_str().into(), value.to_string().into())).collect())
    }
}
