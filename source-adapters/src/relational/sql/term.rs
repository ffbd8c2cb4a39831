//! Terms as SQL values, for comparing, sorting, grouping and adding up.

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::{Condition, TextForm};
use xweir_query::relational::{Reading, Term};

use super::value::Subject;
use super::{Bindings, Filter, Named, Place, Sql, Truth, bound_to};
use crate::relational::layout::Content;

/// A term's value, which compares as its type does.
pub struct Valued {
    /// NULL for no value, for NaN, and where the cast fails.
    pub sql: String,
    pub of: AtomicType,
    pub named: Named,
    /// Whether the term has an item.
    pub has_item: Truth,
    pub may_be_null: bool,
    /// Whether it can be NULL though the term has an item.
    pub has_gaps: bool,
    pub fails: Filter,
}

pub fn is_text(of: AtomicType) -> bool {
    matches!(of, AtomicType::String | AtomicType::Untyped)
}

impl Sql<'_> {
    /// The term's node, if no loop lies on the way to it.
    pub fn locate(&self, term: &Term, bindings: &Bindings) -> Option<Place> {
        let place = bound_to(term.var, bindings)?;
        let node = place.layout.one_way(place.node, &term.path)?.last().copied().unwrap_or(place.node);
        let is_plain = term.path.iter().all(|step| step.condition == Condition::TRUE);
        (is_plain && place.layout.nodes[node].owner <= place.node).then(|| place.at(node))
    }

    /// What the term reads. A column that is NULL stands for no item, unless the subject says otherwise.
    pub(super) fn subject_of(&self, term: &Term, bindings: &Bindings) -> Option<Subject> {
        let place = self.locate(term, bindings)?;
        // An empty string makes no text node.
        let may_vanish = matches!(place.layout.nodes[place.node].content, Content::Text(_)) && !term.path.is_empty();
        match self.subject(&place).filter(|_| !may_vanish || term.reading == Reading::String)? {
            Subject::Column { named, .. } if term.reading == Reading::String => {
                Some(Subject::Column { null_is_empty: named.field().column.is_nullable, named })
            }
            subject => Some(subject),
        }
    }

    /// An untyped term is read as `untyped_as`.
    pub fn valued(&self, term: &Term, untyped_as: AtomicType, bindings: &Bindings) -> Option<Valued> {
        let Subject::Column { named, null_is_empty } = self.subject_of(term, bindings)? else { return None };
        let of = if term.reading == Reading::UNTYPED { untyped_as } else { term.reading.type_of() };
        let (is_nullable, is_lenient) = (named.field().column.is_nullable, term.reading == Reading::Number);
        let has_item = if null_is_empty || is_lenient { Truth::constant(true) } else { named.is_present() };
        if is_text(of) {
            let text = self.dialect.text(named.field(), TextForm::EXACT)?;
            let sql = if null_is_empty { format!("COALESCE({text}, '')") } else { text };
            return Some(Valued {
                sql,
                of,
                named,
                has_item,
                may_be_null: is_nullable && !null_is_empty,
                has_gaps: false,
                fails: Filter::FALSE,
            });
        }
        use AtomicType::{Boolean, Date, DateTime, Decimal, Double, Integer};
        let typed = matches!(of, Integer | Decimal | Double | Boolean | Date | DateTime)
            .then(|| self.dialect.typed(named.field(), of))??;
        let on_empty = null_is_empty.then(|| named.is_present().negated().sure);
        let fails = Filter::any(typed.fails.map(Filter::Where).into_iter().chain(on_empty).filter(|_| !is_lenient));
        let has_gaps = typed.has_gaps || null_is_empty || (is_lenient && is_nullable);
        Some(Valued { sql: typed.sql, of, named, has_item, may_be_null: is_nullable || has_gaps, has_gaps, fails })
    }
}

impl Valued {
    /// Where the term has an item that `sql` does not show.
    pub fn gap(&self) -> Filter {
        match self.has_gaps {
            true => Filter::all([self.has_item.sure.clone(), Filter::Where(format!("{} IS NULL", self.sql))]),
            false => Filter::FALSE,
        }
    }

    pub fn error(&self) -> Truth {
        Truth { possible: self.fails.clone(), ..Truth::ERROR }
    }
}
