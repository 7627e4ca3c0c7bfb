"""The front end: how samples become features, and stored features become a model's."""
