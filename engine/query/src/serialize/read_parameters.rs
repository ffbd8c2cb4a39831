//! Reads serialization parameters from a map or from an element.

use xweir_xml::{Kind, Name, XML_NAMESPACE};

use super::parameters::KNOWN;
use super::{NAMESPACE, Parameters};
use crate::atomic::Atomic;
use crate::normalize::built_in_type;
use crate::value::{ItemRef, Map, NodeRef};
use crate::{Error, Result};

fn malformed(cause: String) -> Error {
    Error::new("SEPM0017", format!("the serialization parameters {cause}"))
}

impl Parameters {
    /// The second argument of `fn:serialize`.
    pub fn of_item(item: Option<ItemRef>) -> Result<Parameters> {
        let mut parameters = Parameters::new();
        match item {
            None => {}
            Some(ItemRef::Function(it)) if let Some(map) = it.map() => parameters.read_map(map)?,
            Some(ItemRef::Node(node)) if *node.name() == Name::new("", "serialization-parameters", NAMESPACE) => {
                parameters.read_element(node)?
            }
            Some(other) => {
                let takes = "a map or an element output:serialization-parameters";
                return Err(Error::new(
                    "XPTY0004",
                    format!("the parameters must be {takes}, but are {}", other.describe()),
                ));
            }
        }
        Ok(parameters)
    }

    fn read_map(&mut self, map: &Map) -> Result<()> {
        for (name, of, given) in KNOWN.iter().filter_map(|&(name, of)| Some((name, of, map.named(name)?))) {
            let value = built_in_type(of)?.coerce(given.to_column(1), &format_args!("the parameter `{name}`"))?;
            let text = |item: ItemRef| match item.atomic() {
                Some(Atomic::QName(name)) if !name.uri.is_empty() => format!("Q{{{}}}{}", name.uri, name.local),
                _ => item.text().into(),
            };
            match value.first(0).map(|first| first.function().and_then(|it| it.map())) {
                Some(Some(replacements)) => replacements.entries().try_for_each(|(key, it)| {
                    self.map_character(&key.text(), it.items().map(text).collect(), "SEPM0016")
                })?,
                Some(None) => self.set(name, &value.row(0).map(text).collect::<Vec<_>>().join(" "))?,
                None => {}
            }
        }
        Ok(())
    }

    fn read_element(&mut self, top: NodeRef) -> Result<()> {
        fn elements(parent: NodeRef<'_>) -> impl Iterator<Item = NodeRef<'_>> {
            parent.children().filter(|it| it.kind() == Kind::Element)
        }
        fn attributes<const N: usize>(element: NodeRef, locals: [&str; N]) -> Result<[String; N]> {
            let own: Vec<_> = element.attributes().filter(|it| ["", NAMESPACE].contains(&&*it.name().uri)).collect();
            let found = locals.iter().filter_map(|local| own.iter().find(|it| *it.name() == Name::local(local)));
            let values =
                Vec::from_iter(found.map(|it| it.value().into_owned())).try_into().ok().filter(|_| own.len() == N);
            values.ok_or_else(|| malformed(format!("need exactly the attributes {locals:?} on <{}>", element.name())))
        }
        attributes(top, [])?;
        for (at, element) in elements(top).enumerate() {
            let Name { uri, local, .. } = element.name();
            if elements(top).take(at).any(|earlier| earlier.name() == element.name()) {
                return Err(Error::new("SEPM0019", format!("the parameter `{local}` stands twice")));
            } else if uri == NAMESPACE && local == "use-character-maps" {
                attributes(element, [])?;
                for entry in elements(element) {
                    if *entry.name() != Name::new("", "character-map", NAMESPACE) {
                        return Err(malformed(format!("have <{}> among their character maps", entry.name())));
                    }
                    let [character, text] = attributes(entry, ["character", "map-string"])?;
                    self.map_character(&character, text, "SEPM0017")?;
                }
            } else if uri == NAMESPACE && Parameters::is_option(local) {
                let [value] = attributes(element, ["value"])?;
                let in_scope = || element.segment.namespaces(element.id).chain([("xml", XML_NAMESPACE)]);
                let value = Parameters::with_namespaces(local, &value, |prefix| {
                    in_scope().find(|it| it.0 == prefix).map(|it| it.1)
                });
                let reworded = |error: Error| {
                    if error.code() == "SEPM0016" { Error::new("SEPM0017", error.message()) } else { error }
                };
                value.and_then(|value| self.set(local, &value)).map_err(reworded)?;
            } else if uri == NAMESPACE || uri.is_empty() {
                return Err(malformed(format!("have no `{local}`")));
            }
        }
        Ok(())
    }

    fn map_character(&mut self, character: &str, text: String, code: &str) -> Result<()> {
        let c = character
            .parse()
            .map_err(|_| Error::new(code, format!("{character:?} in a character map is not one character")))?;
        self.character_maps
            .insert(c, text)
            .map_or(Ok(()), |_| Err(Error::new("SEPM0018", format!("{c:?} is mapped twice"))))
    }
}
