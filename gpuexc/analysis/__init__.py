"""The methods: pure functions on stacks of arrays, written against a back end's namespace."""
