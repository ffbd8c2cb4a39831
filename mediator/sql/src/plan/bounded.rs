//! The functions that can make a long text from short ones ask the query's memory first. DataFusion counts only operators.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature};
use xweir_query::memory::Meter;

use crate::error::external;

pub fn guarded(function: &Arc<ScalarUDF>, meter: &Meter) -> Arc<ScalarUDF> {
    match function.name() {
        "repeat" | "lpad" | "rpad" | "replace" | "regexp_replace" => {
            Arc::new(Bounded { function: function.clone(), meter: meter.clone() }.into())
        }
        _ => function.clone(),
    }
}

#[derive(Debug)]
struct Bounded {
    function: Arc<ScalarUDF>,
    meter: Meter,
}

impl PartialEq for Bounded {
    fn eq(&self, other: &Bounded) -> bool {
        self.function == other.function
    }
}

impl Eq for Bounded {}

impl Hash for Bounded {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
    }
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.function.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.function.return_type(arguments)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let as_text = |arg: &ColumnarValue| Ok(cast(&arg.to_array(call.number_rows)?, &DataType::Utf8)?);
        let args = call.args.iter().map(as_text).collect::<Result<Vec<_>>>()?;
        let growths = (0..call.number_rows).map(|row| {
            let text = |at: usize| {
                args.get(at).filter(|arg| arg.is_valid(row)).map_or("", |arg| arg.as_string::<i32>().value(row))
            };
            let count = || text(1).parse().unwrap_or(0_usize);
            match self.name() {
                "repeat" => count().saturating_mul(text(0).len()),
                "replace" => text(0).matches(text(1)).count().saturating_mul(text(2).len()),
                "regexp_replace" => text(0).len().saturating_mul(text(2).len()),
                _ => count(),
            }
        });
        // The bound of a regular expression is far too high to add up over the rows.
        let bytes = growths.fold(0, if self.name() == "regexp_replace" { usize::max } else { usize::saturating_add });
        self.meter.take(bytes).map_err(external)?;
        let result = self.function.invoke_with_args(call);
        self.meter.give_back(bytes);
        result
    }
}
