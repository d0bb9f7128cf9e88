"""The model of the untreated time, the arms of a trial, and the choices of q."""
