<r>plain</r>
