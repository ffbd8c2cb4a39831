//! A function of one row at a time, whose arguments and result are spelled as text.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};
use xweir_query::{Error, ErrorKind, Result};

use crate::error::external;
use crate::types::{Scalar, SqlType};
use crate::values::{Value, conform};

type Body = dyn Fn(&[Option<String>]) -> Result<Option<String>> + Send + Sync;

pub struct TextFunction {
    name: String,
    result: Scalar,
    signature: Signature,
    body: Box<Body>,
}

impl TextFunction {
    pub fn udf(
        name: &str,
        result: Scalar,
        volatility: Volatility,
        body: impl Fn(&[Option<String>]) -> Result<Option<String>> + Send + Sync + 'static,
    ) -> Arc<ScalarUDF> {
        let signature = Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], volatility);
        Arc::new(TextFunction { name: name.into(), result, signature, body: Box::new(body) }.into())
    }
}

impl fmt::Debug for TextFunction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for TextFunction {
    fn eq(&self, other: &TextFunction) -> bool {
        self.name == other.name
    }
}

impl Eq for TextFunction {}

impl Hash for TextFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for TextFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(self.result.to_arrow())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> datafusion::error::Result<ColumnarValue> {
        let mut args = Vec::new();
        for arg in &call.args {
            let of = SqlType::of_arrow(&arg.data_type());
            args.push((conform(&arg.to_array(call.number_rows)?, of)?, of));
        }
        let in_row = |row: usize| {
            let text = |(array, of): &(ArrayRef, SqlType)| match Value::at(array, row, *of) {
                Value::Null => None,
                value => Some(value.to_text()),
            };
            (self.body)(&args.iter().map(text).collect::<Vec<_>>())
        };
        let texts: StringArray = (0..call.number_rows).map(in_row).collect::<Result<_>>().map_err(external)?;
        let unfit = |_| external(Error::new(ErrorKind::Internal, format!("{} gave a bad value", self.name)));
        self.result.read(&texts).map(ColumnarValue::Array).map_err(unfit)
    }
}
