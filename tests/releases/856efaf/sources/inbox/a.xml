<?xml version="1.0" encoding="US-ASCII"?><r>café</r>
