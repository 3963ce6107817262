def plot(): pass
