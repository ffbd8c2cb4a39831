<r>copy</r>
