//! Random paths to rows and to the elements of views, with their conditions apart, so that a query can be a stored
//! view with a change.

use xweir_query::{Language, Query};

use super::expressions::Draw;
use super::shape::{Document, Field};
use crate::property::Dice;

#[derive(Clone)]
pub struct Path {
    pub uri: String,
    steps: Vec<Step>,
}

#[derive(Clone)]
struct Step {
    /// Such as `/top/person` or `//sale`.
    text: String,
    fields: Vec<Field>,
    conditions: Vec<String>,
}

impl Path {
    /// Of the elements that it selects.
    pub fn fields(&self) -> &[Field] {
        &self.steps.last().unwrap().fields
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "doc('{}')", self.uri)?;
        self.steps.iter().try_for_each(|step| {
            f.write_str(&step.text)?;
            step.conditions.iter().try_for_each(|condition| write!(f, "[{condition}]"))
        })
    }
}

impl Draw {
    pub fn path(&mut self, document: &Document) -> Path {
        let mut path = Path { uri: document.uri.clone(), steps: Vec::new() };
        let (mut shapes, mut above) = (&document.children, Vec::new());
        while let Some(shape) = self.rng.choice(shapes).filter(|_| path.steps.is_empty() || self.chance(50)) {
            let (root, name) =
                (if path.steps.is_empty() { format!("/{}", document.root) } else { "".into() }, shape.name);
            let text = match self.rng.u32(..12) {
                0 | 1 => {
                    path.steps.truncate(self.pick(&[0, 0, 1]));
                    format!("//{name}")
                }
                2 if path.steps.is_empty() => self.pick(&[format!("/*/{name}"), format!("{root}/*")]),
                _ => format!("{root}/{name}"),
            };
            let mut fields = [shape.fields.clone(), shape.fields_below()].concat();
            fields.extend(above.iter().filter(|_| self.chance(40)).map(|field: &Field| field.behind("../")));
            path.steps.push(Step { text, fields, conditions: Vec::new() });
            (shapes, above) = (&shape.children, shape.fields.clone());
        }
        (0..self.pick(&[0, 0, 1, 1, 1, 2])).for_each(|_| self.add_condition(&mut path));
        path
    }

    fn add_condition(&mut self, path: &mut Path) {
        let at = if self.chance(70) { path.steps.len() - 1 } else { self.rng.usize(..path.steps.len()) };
        let condition = self.condition(&path.steps[at].fields, 2);
        path.steps[at].conditions.push(condition);
    }

    /// A path to the same kind of element: the same, narrower, wider or overlapping.
    pub fn near(&mut self, mut path: Path) -> Path {
        if self.chance(55) {
            path.steps.iter_mut().rev().find_map(|step| step.conditions.pop());
        }
        if self.chance(35) {
            self.add_condition(&mut path);
        }
        path
    }

    /// An XQL query with the steps of `path`, and conditions of its own.
    pub fn xql(&mut self, path: &Path) -> Query {
        let leaf = format!("/{}", self.pick(path.fields()).path.replace("text()", "textNode()"));
        let leaf = self.pick(&["", &leaf, &leaf]);
        let [first, second] = [(); 2].map(|()| {
            let step = |step: &Step| match self.chance(70) {
                true => format!("{}[{}]", step.text, self.xql_condition(&step.fields, 1)),
                false => step.text.clone(),
            };
            path.steps.iter().map(step).collect::<String>() + leaf
        });
        let text = match self.rng.u32(..6) {
            0 | 1 => format!("{first} {} {second}", self.pick(&["$union$", "$intersect$"])),
            2 => format!("({first})[{}]", self.pick(&["0", "-1", "0 $to$ 2"])),
            _ => first,
        };
        Query { language: Language::Xql, context: Some(path.uri.clone()), ..Query::new(&text) }
    }
}
